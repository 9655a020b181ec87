"""The installed components, and the combinations that they refuse."""

from rich import box
from rich.console import Group
from rich.table import Table

from mixqr.registry._discovery import HOOKS, Registry
from mixqr.report._combinations import Refusal, partners, refusals, verdicts
from mixqr.report._summary import plain


def components_table(registry: Registry) -> Group:
    found, table = verdicts(), _table()
    for header in ("Kind", "Name", "Package"):
        table.add_column(header, no_wrap=True)
    table.add_column("Description, options, and what it combines with", overflow="fold")
    for kind in HOOKS:
        for entry in registry.of_kind(kind):
            lines = [", ".join(entry.options), partners(found, kind, registry.label(entry))]
            lines += [f"also called {alias}" for alias in entry.aliases]
            description = plain(entry.description).append(
                plain("".join(f"\n{line}" for line in lines if line), "dim")
            )
            table.add_row(kind, plain(entry.name, "bold"), plain(entry.package), description)
    refused = _table()
    for header in ("Refused", "Because"):
        refused.add_column(header, overflow="fold", ratio=1)
    for refusal in refusals(found):
        refused.add_row(plain("\n".join(_conditions(refusal))), plain(refusal.reason))
    return Group(table, "", refused)


def refusals_markdown() -> str:
    """The manual's table of the same refusals."""
    rows = [("<br>".join(_conditions(refusal)), refusal.reason) for refusal in refusals(verdicts())]
    lines = [
        " | ".join(cell.replace("|", r"\|") for cell in row)
        for row in [("refused", "because"), ("---", "---"), *rows]
    ]
    return "".join(f"| {line} |\n" for line in lines)


def _conditions(refusal: Refusal) -> list[str]:
    return [f"{kind}: {', '.join(names)}" for kind, names in refusal.when.items()]


def _table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, leading=0)
