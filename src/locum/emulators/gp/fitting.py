"""Fit a Gaussian process, with all its automatic choices.

Output transforms and one shared set of hyperparameters are found on a subset of the runs. The
outputs are then split into groups where that predicts left-out runs better, and each group chooses
its kernel. Last, each group is polished on more runs, and conditioned on them all.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from locum.emulators.gp.data import Training, distinct, reduce_replicates, replicate_groups
from locum.emulators.gp.kernels import KERNELS, Hyperparameters, first_guess, likely_warp
from locum.emulators.gp.likelihood import Derivatives, Factored, factor_with_jitter, optimise
from locum.emulators.gp.model import GaussianProcess, Group
from locum.emulators.gp.responses import Responses
from locum.emulators.sampling import Sampling
from locum.emulators.transforms import InputWarp, OutputTransform, candidates, chosen_transform
from locum.problem.arrays import Indices, Mask, Matrix, Vector

# Choices are made on few runs and polished on more, since each stage's time is cubic in its size.
SEARCH_RUNS, SEARCH_RUNS_PER_INPUT = 300, 15
POLISH_RUNS, POLISH_STEPS = 1000, 4
MAX_RUNS = 3000  # bounds time and memory: K then takes 72 MB for each group
MAX_GROUPS = 6  # bounds the time of a prediction, which each group adds to
TRANSFORM_ROUNDS = 3  # alternations between choosing transforms and refitting hyperparameters
TRANSFORM_MARGIN = 1.0  # log density, over all runs, by which a transform must beat none
# Alternations between working responses and hyperparameters, and the gain in log likelihood a run
# below which they end: errors 5% smaller.
LINK_ROUNDS, MIN_LINK_GAIN = 3, 0.05
NOISY_NUGGETS = (-8.0, -5.0, -2.0, 1.0, 4.0)  # log g, from noise that is faint to noise that is all
SMOOTHEST = next(iter(KERNELS))
MAX_UNEXPLAINED_SHARE = 0.05  # of an output's variance; above it, the search starts again
MAX_TIED_SHARE = 0.25  # of the runs; so many share one value if a count's mean is under three
RESTART_LENGTHS = (0.3, 0.12, 0.05)  # length scales for that start, over the usual ones
MIN_RESTART_GAIN = 5.0  # in log posterior, besides one for each input: odds of 150 to 1
WIDE_BEND = 6.0  # four prior sds of a bend: an input whose logarithm is further off gets a restart
MIN_NOISE_SHARE = 0.3  # of the left-out variance, before noise that varies is worth a fit
# In log posterior, before a faint component is fitted alone. It is low, because a component that is
# wrongly left flat biases a posterior unseen, while one wrongly fitted alone only adds some noise.
MIN_FAINT_GAIN = 1.0
MIN_SPLIT_GAIN = 0.1  # in left-out log density a run and output: errors a tenth smaller
# The gain that one Newton step must predict before a half is refitted; the real gain is two or
# three times that. With few runs a refit is cheap and each gain saves runs, so less will do.
MIN_EXPECTED_GAIN, EXPECTED_GAIN_PER_RUN = 0.2, 0.001
MIN_SPLIT_RUNS_PER_INPUT = 2.5  # with fewer, a gain from splitting is only overfitting


def fit_gp(
    points: Matrix,
    outputs: Matrix,
    *,
    resolution: Vector | None = None,
    remoteness: Vector | None = None,
    sampling: Sampling | None = None,
    max_groups: int = MAX_GROUPS,
    max_runs: int = MAX_RUNS,
) -> GaussianProcess:
    """Fit to at most `max_runs` distinct points, taken evenly from these.

    See `transforms.candidates` for `resolution` and `Hyperparameters.slack` for `remoteness`.
    `sampling` says that the model is stochastic: its transforms are then links on the mean.
    """
    remoteness = np.zeros(len(points)) if remoteness is None else remoteness
    if sampling is None:
        shared, transform = _search(points, outputs, remoteness, resolution)
        groups = [] if shared is None else _grouped(shared, max_groups)
        return _conditioned(points, outputs, transform, remoteness, groups, None, max_runs)
    responses, shared = pilot_responses(points, outputs, resolution, remoteness, sampling, max_runs)
    groups = [] if shared is None else _grouped(shared, max_groups, _tied(outputs))
    none, runs = OutputTransform.none(outputs.shape[1]), (responses.points, responses.working)
    gp = _conditioned(*runs, none, responses.remoteness, groups, responses.sampling)
    return replace(responses.conditioned(gp), transform=responses.transform)


def pilot_responses(
    points: Matrix,
    outputs: Matrix,
    resolution: Vector | None,
    remoteness: Vector,
    sampling: Sampling,
    max_runs: int = MAX_RUNS,
    revised: Callable[[OutputTransform], OutputTransform] = lambda chosen: chosen,
) -> tuple[Responses, Group | None]:
    """A stochastic model's working responses, and one correlation for all the outputs that vary.

    `revised` may change the transforms that the outputs choose.
    """
    rows = _even_subset(points, outputs, max_runs)
    points, outputs, remoteness = points[rows], outputs[rows], remoteness[rows]
    sampling = sampling.take(rows)
    shared, transform = _search(points, outputs, remoteness, resolution, sampling)
    link = revised(transform).as_link()
    responses = Responses(points, outputs, remoteness, sampling, link, link(outputs))
    if shared is None:
        return responses, None
    few = _even_subset(points, outputs, _search_size(points))
    for attempt in range(LINK_ROUNDS):
        whole = shared
        if len(few) < len(points):
            data = responses.training().outputs(shared.outputs)
            whole = replace(shared, fit=factor_with_jitter(data, shared.fit.hyper))
        responses = responses if attempt else responses.with_intervals([whole])
        if not link.kinds.any() and responses.intervals is None:
            break
        responses = responses.settled([whole])
        data = responses.training(few).outputs(shared.outputs)
        start = factor_with_jitter(data, shared.fit.hyper)
        shared = replace(shared, fit=optimise(start))
        if start.objective - shared.fit.objective < MIN_LINK_GAIN * len(data):
            break
    return responses, shared


def fit_groups(
    points: Matrix,
    outputs: Matrix,
    groups: Sequence[Indices],
    remoteness: Vector,
    sampling: Sampling | None = None,
    has_faint: bool = False,
) -> GaussianProcess:
    """Fit outputs that are already on their scales, in groups that are already known.

    With `has_faint`, the first group is of principal components like noise, weakest first.
    """
    rows = _even_subset(points, outputs, _search_size(points))
    some = sampling and sampling.take(rows)
    data = reduce_replicates(points[rows], outputs[rows], remoteness[rows], some)
    guess = first_guess(likely_warp(points), SMOOTHEST)
    fits = [optimise(_start(data.outputs(group), guess, sampling is not None)) for group in groups]
    found = [Group(group, fit) for group, fit in zip(groups, fits, strict=True)]
    if has_faint:
        most = MAX_RUNS**2 // len(points) ** 2  # so many take the memory of one largest group
        found[:1] = _with_faint_signals_apart(found[0], guess, most)
    found = [replace(group, fit=_best_kernel(group.fit)) for group in found]
    none = OutputTransform.none(outputs.shape[1])
    return _conditioned(points, outputs, none, remoteness, found, sampling)


def _with_faint_signals_apart(weak: Group, guess: Hyperparameters, most: int) -> list[Group]:
    """Fit the last of the weak components alone, one after another, while the runs favour that.

    A component's variance can be that of noise and still hold a signal. Among others that hold
    none it would come out flat, with no doubt about its slopes. A weakly identified posterior can
    turn on those slopes.
    """
    apart: list[Group] = []
    while (last := len(weak.outputs) - 1) and len(apart) < most:
        data = weak.fit.data
        pooled = replace(weak.fit, data=data.outputs(np.array([last])))
        alone = optimise(_start(pooled.data, guess, True))
        if pooled.objective - alone.objective < MIN_FAINT_GAIN:
            break
        apart.insert(0, Group(weak.outputs[last:], alone))
        rest = optimise(replace(weak.fit, data=data.outputs(np.arange(last))))
        weak = Group(weak.outputs[:last], rest)
    return [weak, *apart]


def _conditioned(
    points: Matrix,
    outputs: Matrix,
    transform: OutputTransform,
    remoteness: Vector,
    groups: list[Group],
    sampling: Sampling | None,
    max_runs: int = MAX_RUNS,
) -> GaussianProcess:
    def training(size: int) -> Training:
        rows = _even_subset(points, outputs, size)
        some = sampling and sampling.take(rows)
        return reduce_replicates(points[rows], transform(outputs[rows]), remoteness[rows], some)

    data = training(max_runs)
    polish = training(POLISH_RUNS) if len(data) > POLISH_RUNS else data
    noisy = sampling is not None
    parts = [replace(group, fit=_polished(group, polish, data, noisy)) for group in groups]
    return GaussianProcess(data, transform, tuple(parts))


def pilot_scales(
    points: Matrix,
    outputs: Matrix,
    resolution: Vector | None,
    remoteness: Vector | None = None,
    sampling: Sampling | None = None,
) -> tuple[InputWarp, OutputTransform]:
    """The warps and transforms that a quick fit finds, for other families to use."""
    remoteness = np.zeros(len(points)) if remoteness is None else remoteness
    shared, transform = _search(points, outputs, remoteness, resolution, sampling)
    return likely_warp(points) if shared is None else shared.fit.hyper.warp, transform


def pilot_fit(
    points: Matrix, outputs: Matrix, resolution: Vector, remoteness: Vector
) -> tuple[Factored, float] | None:
    """One correlation for all outputs, and its loss a run in their units. None if none varies."""
    shared, transform = _search(points, outputs, remoteness, resolution)
    if shared is None:
        return None
    jacobian = transform.log_jacobian(outputs)[:, shared.outputs].mean()
    return shared.fit, float(shared.fit.objective / shared.fit.data.counts.sum() - jacobian)


def _search(
    points: Matrix,
    outputs: Matrix,
    remoteness: Vector,
    resolution: Vector | None,
    sampling: Sampling | None = None,
) -> tuple[Group | None, OutputTransform]:
    """One correlation for all the outputs that vary, and each output's transform."""
    varying = np.flatnonzero(np.ptp(outputs, axis=0) > 0)
    options = candidates(outputs, resolution)
    transform = options[0][0]
    if not len(varying):
        return None, transform
    guess = first_guess(likely_warp(points), SMOOTHEST)
    rows = _even_subset(points, outputs, _search_size(points))
    points, outputs, remoteness = points[rows], outputs[rows], remoteness[rows]
    sampling = sampling and sampling.take(rows)

    def training(transform: OutputTransform) -> Training:
        return reduce_replicates(points, transform(outputs), remoteness, sampling).outputs(varying)

    fit = _start(training(transform), guess, sampling is not None)
    single = outputs[replicate_groups(points, sampling)[0]]
    for attempt in range(TRANSFORM_ROUNDS):
        chosen = _best_transform(fit, single, options)
        if attempt and np.array_equal(chosen.kinds, transform.kinds):
            break
        transform, data = chosen, training(chosen)
        if sampling is not None and not attempt:
            fit = optimise(_start(data, guess, True))
        elif np.array_equal(data.precision, fit.data.precision):  # K does not depend on the outputs
            fit = optimise(fit.with_data(data))
        else:  # the transform has made replicates that differed into copies, or the reverse
            fit = optimise(factor_with_jitter(data, fit.hyper))
        if not attempt:
            tied = None if sampling is None else _tied(outputs)[varying]
            fit = _or_shorter_lengths(_or_logarithms(fit, sampling is not None), tied)
    return Group(varying, fit), transform


def _start(data: Training, guess: Hyperparameters, noisy: bool) -> Factored:
    """A stochastic model starts from the likeliest size of noise.

    From too little, the search shortens the length scales until the process itself is the noise.
    """
    guesses = map(guess.with_nugget, NOISY_NUGGETS) if noisy else [guess]
    return min((factor_with_jitter(data, each) for each in guesses), key=lambda at: at.objective)


def _search_size(points: Matrix) -> int:
    return min(max(SEARCH_RUNS, SEARCH_RUNS_PER_INPUT * points.shape[1]), MAX_RUNS)


def _grouped(shared: Group, most: int, tied: Mask | None = None) -> list[Group]:
    """Split the outputs. Each group with new hyperparameters chooses its kernel again."""
    fit, groups = _best_kernel(shared.fit), []
    for group in _split(replace(shared, fit=fit), most):
        if group.fit.hyper is not fit.hyper:
            own = _or_shorter_lengths(group.fit, None if tied is None else tied[group.outputs])
            group = replace(group, fit=_best_kernel(own))
        groups.append(group)
    return groups


def _restarted(fit: Factored, start: Factored, noisy: bool) -> Factored:
    """The fit from another start, if it is better.

    Very short length scales explain a stochastic model's noise about as well as a nugget does, and
    would claim to know its mean at each run. So there the restart must gain more than by chance.
    """
    chance = noisy * (MIN_RESTART_GAIN + fit.hyper.inputs) / fit.data.effective_outputs
    trial = optimise(start, rival=fit.objective - chance)
    return trial if trial.objective < fit.objective - chance else fit


def _or_logarithms(fit: Factored, noisy: bool) -> Factored:
    """Restart with the logarithm of inputs that span many decades, which no step could reach.

    For a probability that comes very near one, it is the logarithm of what is left.
    """
    span = fit.hyper.span
    rest = np.where(span.low >= 0, 1 - span.low - span.width, 0)
    upper = -np.log1p(span.width / np.where(rest > 0, rest, np.inf))
    logarithmic = np.where(-upper > span.logarithmic(), upper, span.logarithmic())
    if not (is_wide := np.abs(logarithmic) - span.bend * (logarithmic > 0) > WIDE_BEND).any():
        return fit
    guess = first_guess(replace(span, bend=np.where(is_wide, logarithmic, span.bend)), SMOOTHEST)
    return _restarted(fit, _start(fit.data, guess, noisy), noisy)


def _tied(outputs: Matrix) -> Mask:
    """The noisy outputs that often take one value, as rare counts and rounded numbers do.

    Short length scales can follow those from run to run, and would take them to have no noise.
    """
    commonest = [np.unique(column, return_counts=True)[1].max() for column in outputs.T]
    return np.array(commonest) > MAX_TIED_SHARE * len(outputs)


def _or_shorter_lengths(fit: Factored, tied: Mask | None) -> Factored:
    """Restart from short length scales, since at long ones an oscillation looks like noise.

    `tied` is None for a deterministic model.
    """
    missed = fit.residuals - fit.data.average(fit.residuals)
    unexplained, total = fit.data.average(missed**2), fit.data.average(fit.centred**2)
    if ((unexplained <= MAX_UNEXPLAINED_SHARE * total) | (False if tied is None else tied)).all():
        return fit
    guess = first_guess(fit.hyper.span, SMOOTHEST)
    starts = [factor_with_jitter(fit.data, guess.with_lengths(share)) for share in RESTART_LENGTHS]
    return _restarted(fit, min(starts, key=lambda start: start.objective), tied is not None)


def _best_transform(
    fit: Factored, outputs: Matrix, options: list[tuple[OutputTransform, Vector]]
) -> OutputTransform:
    """For each output, the transform with the highest left-out density in its own units."""
    margins = np.arange(len(options))[:, None] * TRANSFORM_MARGIN / len(outputs)
    scores = transform_densities(fit, outputs, options) - margins
    return chosen_transform(options, scores.argmax(axis=0))


def transform_densities(
    fit: Factored, outputs: Matrix, options: list[tuple[OutputTransform, Vector]]
) -> Matrix:
    """(options, outputs): the mean log density of left-out runs; −∞ where one is not allowed."""
    densities = np.full((len(options), outputs.shape[1]), -np.inf)
    for row, (option, allowed) in enumerate(options):
        if allowed.any():
            part, values = option.take(np.flatnonzero(allowed)), outputs[:, allowed]
            jacobian = part.log_jacobian(values).mean(axis=0)
            densities[row, allowed] = fit.left_out_density(part(values)) + jacobian
    return densities


def _best_kernel(fit: Factored) -> Factored:
    """Move along the kernels, from smooth to rough or back, while the evidence improves."""
    names = list(KERNELS)
    start = names.index(fit.hyper.kernel)
    for others in (names[start + 1 :], names[:start][::-1]):
        for name in others:
            rival = fit.objective
            trial = optimise(factor_with_jitter(fit.data, fit.hyper.with_kernel(name)), rival=rival)
            if trial.objective >= rival:
                break
            fit = trial
        if fit.hyper.kernel != names[start]:
            break
    return fit


def _polished(group: Group, polish: Training, data: Training, noisy: bool) -> Factored:
    """Take a group's fit from the runs of the search to all of them."""
    fit = group.fit
    if len(polish) > len(fit.data):
        fit = optimise(factor_with_jitter(polish.outputs(group.outputs), fit.hyper), POLISH_STEPS)
    if np.median(fit.nugget / fit.data.precision / fit.left_out_variance) > MIN_NOISE_SHARE:
        fit = _with_varying_noise(fit)
    if noisy or len(data) > len(fit.data):
        hyper = fit.hyper.with_free_level() if noisy else fit.hyper
        fit = factor_with_jitter(data.outputs(group.outputs), hyper)
    return fit


def _with_varying_noise(fit: Factored) -> Factored:
    """Let the noise vary with the inputs, if that gains more than its slopes would by chance."""
    trial = optimise(factor_with_jitter(fit.data, fit.hyper.with_varying_noise()), POLISH_STEPS)
    gain = fit.data.effective_outputs * (fit.objective - trial.objective)
    return trial if gain > 2 + fit.hyper.inputs else fit


def _even_subset(points: Matrix, outputs: Matrix, size: int) -> Indices:
    """All runs at about `size` distinct points, among them each output's least and greatest.

    The extremes keep an output that is rarely non-zero from looking constant. The rest are
    taken in golden-ratio steps, which unlike a fixed stride never fall in with a grid's period.
    """
    if len(points) <= size:
        return np.arange(len(points))
    first, site = distinct(points)
    rank = np.arange(len(first)) * (np.sqrt(5) - 1) / 2 % 1
    constant = np.ptp(outputs[first[np.argsort(rank)[:size]]], axis=0) == 0
    rank[site[np.append(outputs.argmin(axis=0)[constant], outputs.argmax(axis=0)[constant])]] = -1
    return np.flatnonzero(np.isin(site, np.argsort(rank)[:size]))


def _split(whole: Group, most: int) -> list[Group]:
    """Bisect the largest group again and again, while left-out runs are predicted better."""
    if len(whole.fit.data) < MIN_SPLIT_RUNS_PER_INPUT * whole.fit.hyper.inputs + 5:
        return [whole]
    open_ = [whole]
    closed: list[Group] = []
    while open_ and len(open_) + len(closed) < most:
        open_.sort(key=lambda group: len(group.outputs))
        group = open_.pop()
        if halves := _bisect(group):
            open_ += halves
        else:
            closed.append(group)
    return sorted(open_ + closed, key=lambda group: group.outputs[0])


def _bisect(group: Group) -> list[Group]:
    if len(group.outputs) == 1:
        return []
    fit, scores = group.fit, _whitened_scores(group)
    runs, side = len(fit.data), _sides(scores)
    expected = [(scores[mask].mean(axis=0) ** 2).sum() / (2 * runs) for mask in (side, ~side)]
    threshold = min(MIN_EXPECTED_GAIN, EXPECTED_GAIN_PER_RUN * runs)
    if max(expected) < threshold:
        return []
    before, halves, gains = fit.left_out_density(fit.data.means), [], []
    for mask, gain in zip((side, ~side), expected, strict=True):
        half = replace(fit, data=fit.data.outputs(np.flatnonzero(mask)))
        half = optimise(half) if gain > threshold / 3 else half
        halves.append(Group(group.outputs[mask], half))
        gains.append((half.left_out_density(half.data.means) - before[mask]).mean())
    chance = fit.hyper.inputs / runs  # what tuning alone would gain
    return halves if max(gains) > MIN_SPLIT_GAIN + chance and sum(gains) > 0 else []


def _whitened_scores(group: Group) -> Matrix:
    """Each output's score less the mean score, in coordinates where the curvature is one.

    Half the square of a subset's mean is what one Newton step would gain for that subset.
    """
    derivatives = Derivatives(group.fit)
    curvature = derivatives.curvature() + np.diag(group.fit.hyper.prior[1] ** -2)
    values, axes = np.linalg.eigh(curvature)
    scores = derivatives.scores() @ axes / np.sqrt(np.abs(values))
    return scores - scores.mean(axis=0)


def _sides(scores: Matrix) -> Mask:
    """Cut the outputs along the first principal component of their scores, as 2-means would."""
    position = np.linalg.svd(scores, full_matrices=False)[0][:, 0]
    order = np.argsort(position)
    left = np.arange(1, len(order))
    between = np.cumsum(position[order])[:-1] ** 2 / (left * (len(order) - left))
    return np.argsort(order) <= np.argmax(between)
