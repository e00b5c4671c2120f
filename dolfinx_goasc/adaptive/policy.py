"""What to refine next, from the sizes of the errors alone."""

from collections.abc import Mapping
from dataclasses import dataclass

NOISY = 3.0  # times its rounding error: a smaller error is not worth refining


@dataclass(frozen=True, kw_only=True)
class SourceError:
    """The error that one direction of refinement can lower.

    Attributes:
        size: The estimate.
        noise: The part of it that is rounding.
        is_trusted: Whether the estimate holds. If not, only refinement can make it so.
        can_refine: Whether there is room to refine where the error lies.
    """

    size: float
    noise: float = 0.0
    is_trusted: bool = True
    can_refine: bool = True


@dataclass(frozen=True, kw_only=True)
class RuleError:
    """The error of the rule in the parameters, and how that shares the tolerance.

    Attributes:
        size: The estimate.
        is_trusted: Whether the estimate holds. If not, only more points can make it so.
        share: The part of the tolerance that the discretisation may have in any case.
        lead: The discretisation waits while the rule's error is this many times its own.
        affordable: A part of the tolerance up to which more points cost less than refinement.
        is_dear: Whether points cost so much that they wait for the last resolution.
        sees_resolution: Whether its error seems to be the resolution's own, which varies so
            roughly with the parameters that more points do not help.
    """

    size: float
    is_trusted: bool = True
    share: float
    lead: float
    affordable: float = 0.0
    is_dear: bool = False
    sees_resolution: bool = False


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The next step.

    Attributes:
        refine: The sources to refine, each with the error that it should reach.
        rule_target: The error that the rule should reach with more points; ``None`` to add none.
    """

    refine: dict[str, float]
    rule_target: float | None


def decide(allowed: float, sources: Mapping[str, SourceError], rule: RuleError) -> Plan:
    """Split the ``allowed`` error between the rule and any number of sources.

    Each side gets its share, and whatever the other side does not need of its own.
    """
    discretisation = sum(source.size for source in sources.values())
    affordable = rule.affordable * allowed
    for_sources = allowed - min(rule.size, (1 - rule.share) * allowed)
    stays = discretisation <= max(rule.share * allowed, affordable)
    for_rule = allowed - (discretisation if stays else rule.share * allowed)
    if rule.sees_resolution:
        for_sources = min(for_sources, discretisation / 2)

    is_too_large = discretisation > max(for_sources, affordable, rule.size / rule.lead)
    refine = {}
    for name, target in _shared_out(for_sources, sources).items():
        source = sources[name]
        is_over = is_too_large and source.size > max(target, NOISY * source.noise)
        if source.can_refine and (is_over or not source.is_trusted):
            refine[name] = target

    # Points are solved again at each resolution, so they wait until their error leads.
    rule_leads = rule.size > max(for_rule, discretisation) and not rule.is_dear
    adds_points = rule_leads or not refine or not rule.is_trusted
    return Plan(refine=refine, rule_target=for_rule if adds_points else None)


def _shared_out(whole: float, sources: Mapping[str, SourceError]) -> dict[str, float]:
    """Equal targets, except that what a small error does not need goes to the larger ones."""
    targets = {}
    for count, name in enumerate(sorted(sources, key=lambda name: sources[name].size)):
        targets[name] = whole / (len(sources) - count)
        whole -= min(sources[name].size, targets[name])
    return {name: targets[name] for name in sources}
