"""The table of installed components."""

from rich import box
from rich.table import Table

from mixqr.registry._discovery import HOOKS, Registry
from mixqr.report._summary import plain


def components_table(registry: Registry) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in ("Kind", "Name", "Package"):
        table.add_column(header, no_wrap=True)
    table.add_column("Description and options", overflow="fold")
    for kind in HOOKS:
        for entry in registry.of_kind(kind):
            description = plain(entry.description)
            if entry.options:
                description.append("\n").append(plain(", ".join(entry.options), "dim"))
            table.add_row(kind, plain(entry.name, "bold"), plain(entry.package), description)
    return table
