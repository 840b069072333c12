"""The facts at the head of a `quantreg` summary."""

from collections.abc import Sequence
from itertools import compress

from panelformula._errors import OptionError
from panelformula.base.results import Facts
from panelformula.data.accounting import sample_facts
from panelformula.inference.joint_tests import JointTest, all_zero
from panelformula.models.quantreg.corrections import CORRECTIONS
from panelformula.models.quantreg.labelled_fit import LabelledFit
from panelformula.models.quantreg.postestimation import instruments
from panelformula.report.numbers import brief, listed, span


def facts(fit: LabelledFit, selected: range) -> Facts:
    """Say what was fitted at these quantiles, on which sample, and how."""
    core = fit.core
    estimator = core.estimator
    title = estimator.title
    if fit.binding.factor_choice.method == "joint":
        title += ", with factors (Ando and Bai 2020)"
    elif estimator.factors and estimator.kind.common_slopes:
        title += ", with factors (Chen 2024)"
    given = " and the fixed effects" if fit.binding.effects else ""
    lines = [
        ("Formula", fit.source.formula.text),
        quantile_fact(fit.quantiles(selected)),
        ("Estimator", title),
        ("Meaning", estimator.meaning.format(outcome=fit.design.outcome, effects=given)),
    ]
    if fit.correctable or core.choice:
        lines.append(("Correction", describe_correction(fit)))
    sample = dict(sample_facts(fit.design, fit.dropped))
    if estimator.kind.unit_regressions and not fit.design.time:
        sample.pop("Time", None)
    return [
        *lines,
        *sample.items(),
        *_fixed_effects(fit),
        *_factors(fit),
        *instruments.facts(fit),
        *_means(fit, selected),
        ("Covariance", core.plan.covariance.describe()),
        *_tuning(fit, selected),
    ]


def quantile_fact(quantiles: Sequence[float]) -> tuple[str, str]:
    """List the quantiles."""
    return "Quantiles" if len(quantiles) > 1 else "Quantile", listed(quantiles, 20)


def describe_correction(fit: LabelledFit) -> str:
    """Name the correction and, if it was chosen for the user, say why."""
    method = fit.core.correction
    choice = fit.core.choice
    title = CORRECTIONS[method].title if method else "none"
    if choice is None:
        return title
    if method is None:
        return f"none needed, since {choice.reason}"
    marked = () if choice.terms is None else compress(fit.design.terms, choice.terms)
    return f"{title}, chosen because {choice.reason.format(terms=listed(marked))}"


def zero_means(fit: LabelledFit, selected: range) -> JointTest:
    """Test that the coefficients of the regressors' unit means are zero at these quantiles."""
    if not fit.binding.added:
        raise OptionError('This model has no means of regressors to test. Use estimator="mundlak".')
    means = [name for name in fit.binding.added if name in fit.terms]
    return all_zero(fit.estimates(selected), means, "The means' coefficients are zero")


def _means(fit: LabelledFit, selected: range) -> Facts:
    if not fit.binding.added:
        return []
    return [("Means are zero", zero_means(fit, selected).outcome)]


def _fixed_effects(fit: LabelledFit) -> Facts:
    effects = fit.binding.effects
    if len(effects) <= fit.core.estimator.sample.absorbs_unit:
        return []
    counts = (f"{effect.name} ({len(effect.labels):,})" for effect in effects)
    return [("Fixed effects", ", ".join(counts))]


def _factors(fit: LabelledFit) -> Facts:
    factors = fit.core.estimator.factors
    if factors is None:
        return []
    choice = fit.binding.factor_choice
    parts = [] if fit.binding.averages else [f"{factors.count} estimated"]
    if choice.chose_count:
        eigenvalues, threshold = choice.eigenvalues
        parts[0] += (
            f" (eigenvalues {listed(map(brief, eigenvalues))}; threshold {brief(threshold)})"
        )
    if used := fit.factor_names[: factors.observed_kept.sum()]:
        parts.append(f"observed {listed(used)}")
    if idle := [name for name in fit.source.observed if name not in used]:
        parts.append(f"{listed(idle)} adds nothing to the others")
    parts.append("a unit intercept" if factors.intercept else "no unit intercept")
    lines = [("Factors", "; ".join(parts))]
    if choice.method:
        method = {"means": "the regressors' period means", "joint": "joint with the slopes"}
        reason = f", chosen because {choice.reason}" if choice.reason else ""
        lines.append(("Factor method", method[choice.method] + reason))
    return lines


def _tuning(fit: LabelledFit, selected: range) -> Facts:
    tunings = [fit.core.estimates[k].tuning for k in selected]
    lines = []
    if bandwidths := [tuning.bandwidth for tuning in tunings if tuning.bandwidth]:
        kernel = f" (order-{tunings[0].kernel} kernel)" if tunings[0].kernel else ""
        lines.append(("Bandwidth", span(bandwidths) + kernel))
    if tunings[0].penalty is not None:
        lines.append(("Penalty", brief(tunings[0].penalty)))
    return lines
