"""The keys `serial` and `correlated` of `[observations]`: which residuals go with which."""

from magistan.spec.keys import Entry, suggest
from magistan.spec.model import Endpoint, ModelSpec
from magistan.spec.noise import NORMAL

CORRELATION_TIME, CORRELATION = "correlation_time", "noise_correlation"
MOST_CORRELATED = 6  # observations in one block


def link_terms(spec: ModelSpec) -> list[tuple[int, int]]:
    """List the estimated terms by their two observations, the later first. A serial one has the same twice."""
    index = {each.name: at for at, each in enumerate(spec.endpoints)}
    named = ((index[each.name], index[other]) for each in spec.endpoints for other in each.correlated)
    pairs = {(max(pair), min(pair)) for pair in named}
    return sorted(pairs | {(at, at) for at, each in enumerate(spec.endpoints) if each.serial})


def parents_of(spec: ModelSpec, endpoint: int) -> list[int]:
    """Return the observations on whose residuals this one's is conditioned: itself, or the earlier in its block."""
    block, terms = {endpoint}, link_terms(spec)
    for _ in terms:
        block = block.union(*(pair for pair in terms if not block.isdisjoint(pair)))
    return [endpoint] if spec.endpoints[endpoint].serial else sorted(each for each in block if each < endpoint)


def correlated_names(entry: Entry) -> tuple[str, ...]:
    names = [entry.value] if isinstance(entry.value, str) else entry.value or []
    if not isinstance(names, list) or not all(isinstance(each, str) for each in names):
        raise entry.expected('a list of other observations, such as ["DV"]')
    return tuple(names)


def _obstacle(endpoint: Endpoint) -> str:
    found = {
        f"distribution = {endpoint.distribution}": endpoint.distribution != NORMAL,
        "df": endpoint.df,
        "truncated": endpoint.truncated,
    }
    return next((name for name, present in found.items() if present), "")


def check_links(spec: ModelSpec, section: Entry) -> None:
    """Refuse a name that is no other observation, and the residuals that have no joint normal density."""
    named = {each.name: each for each in spec.endpoints}
    for own in spec.endpoints:
        entry, others = section[own.name], [name for name in named if name != own.name]
        if own.serial and _obstacle(own):
            raise entry["serial"].error(f"serial residuals cannot be combined with {_obstacle(own)}. Remove one.")
        for name in own.correlated:
            if name not in others:
                raise entry["correlated"].error(f"'{name}' is not another observation. {suggest(name, others)}")
            for each in (own, named[name]):
                if cause := _obstacle(each) or "serial" * each.serial:
                    raise entry["correlated"].error(
                        f"correlated residuals cannot be combined with {cause}, which {each.name} has. Remove one."
                    )
    if any(len(parents_of(spec, at)) >= MOST_CORRELATED for at in range(len(named))):
        raise section.error(f"at most {MOST_CORRELATED} observations can have correlated residuals. Keep fewer.")
