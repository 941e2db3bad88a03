"""How the commands' help looks on a terminal."""

from __future__ import annotations

from typing import Any

from typer.core import TyperCommand

OUTPUT = "Output"


class Command(TyperCommand):
    """Plain help: a command's own options, then the shared groups, and those of its output last.

    Rich's tables would cut long flags off in a narrow terminal.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                panel = getattr(parameter, "rich_help_panel", None)
                sections.setdefault(panel if isinstance(panel, str) else usual, []).append(record)
        for name in sorted(filter(sections.get, sections), key=lambda name: name == OUTPUT):
            with formatter.section(name):
                formatter.write_dl(sections[name], col_max=26)
