"""What `match` has found, as tables."""

from ..matching.match import Matched
from ..matching.targets import Target
from ..support.tables import Block, Table
from . import account


def _wanted(target: Target) -> str:
    if target.value is not None:
        return f"{target.value:.8g}"
    if target.highest is None:
        return f">= {target.lowest:.8g}"
    if target.lowest is None:
        return f"<= {target.highest:.8g}"
    return f"{target.lowest:.8g} to {target.highest:.8g}"


@account.register
def _matched(found: Matched) -> list[Block]:
    targets = [
        (target.label, _wanted(target), f"{before:.8g}", f"{after:.8g}", "yes" if is_met else "NO")
        for target, before, after, is_met in found.targets
    ]
    missed = [index for index, each in enumerate(found.targets) if not each.is_met]
    varied = [(each.name, f"{each.before:.8g}", f"{each.after:.8g}", each.bound) for each in found.varied]
    return [
        Table(("target", "wanted", "before", "after", "met"), targets, missed),
        Table(("varied", "before", "after", "bound reached"), varied).without_empty_columns(),
        *found.problems,
    ]
