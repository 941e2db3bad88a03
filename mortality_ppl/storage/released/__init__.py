"""`StochasticTrend` as earlier releases fitted it. Saved fits must keep their futures: change nothing."""

from mortality_ppl.model.presets.member import EARLIER_MEMBERS
from mortality_ppl.model.presets.stochastic import EARLIER_REVISIONS
from mortality_ppl.storage.released.revision_2 import Revision1, Revision2
from mortality_ppl.storage.released.revision_3 import MemberRevision3, Revision3

EARLIER_REVISIONS.update({1: Revision1, 2: Revision2, 3: Revision3})
EARLIER_MEMBERS.update({3: MemberRevision3})
