"""The models of the fits that earlier releases saved, and the migrations that lead to them.

Those fits must keep their rates and futures, so no number here may change. A class here inherits only from an
abstract base. Where other rooms must take it for today's kind of trend or component, it is registered as a
virtual subclass of that, which shares no code.
"""
