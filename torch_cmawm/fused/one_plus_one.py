"""The (1+1)-CMA-ES with margin. The kernels take all runs' arrays, and work on those from `first`
to before `last`."""

import math
from typing import Any

from torch_cmawm.core.covariance import RESCALE_EVERY
from torch_cmawm.core.one_plus_one.probes import BACK_OFF, LEAST_RATE, SHARE
from torch_cmawm.core.one_plus_one.state import C_P, P_THRESH
from torch_cmawm.fused import covariance, margin
from torch_cmawm.fused import layout as at
from torch_cmawm.fused.compiling import kernel, step
from torch_cmawm.fused.encoding import candidates, clamp, encode
from torch_cmawm.fused.layout import Array
from torch_cmawm.fused.random import fill_normal


@kernel
def sample(
    first: int,
    last: int,
    streams: Any,
    c: Array,
    domains: Array,
    scalars: Array,
    vectors: Array,
    matrices: Array,
    drawn: Array,
    out: Array,
) -> None:
    """v = m + σAy with y = C^½ z, and v̄ = Enc(v). The first sample is the encoded start."""
    for run in range(first, last):
        domain, own, numbers = domains[run], vectors[run], scalars[run]
        z, v, x = drawn[run, at.Z, 0], drawn[run, at.V, 0], drawn[run, at.X, 0]
        fill_normal(streams[run], z)
        for j in range(len(z)):
            z[j] = z[j] if math.isnan(own[at.MIRROR, j]) else own[at.MIRROR, j]
        covariance.transform(matrices[run, 0], z, v)
        is_first, sigma = numbers[at.GENERATION] == 0, numbers[at.SIGMA]
        for j in range(len(z)):
            v[j] = own[at.MEAN, j] + (0.0 if is_first else sigma * own[at.A, j] * v[j])
            x[j] = encode(domain, j, v[j])
        may_probe = c[at.OURS] != 0 and c[at.N_DISCRETE] != 0 and not is_first
        numbers[at.PROBING] = may_probe and _probe_if_due(domain, own, v, x)
        candidates(domain, drawn[run, at.X], out[run : run + 1])


@step
def _probe_if_due(domain: Array, own: Array, v: Array, x: Array) -> bool:
    """A probe only replaces a sample that moves no discrete value."""
    index, parent = 0, own[at.BEST]
    for j in range(len(x)):
        index = j if own[at.CREDIT, j] > own[at.CREDIT, index] else index
    for j in range(len(x)):
        if x[j] != parent[j] and (domain[at.DISCRETE, j] or own[at.CREDIT, index] < 1):
            return False
    for j in range(len(x)):
        x[j], v[j] = parent[j], own[at.MEAN, j]
    low, high, stride = domain[at.LOW, index], domain[at.HIGH, index], own[at.STRIDE, index]
    x[index] = clamp(parent[index] + stride, low, high)
    if x[index] == parent[index]:
        x[index] = clamp(parent[index] - stride, low, high)
    v[index] += x[index] - parent[index]
    return True


@kernel
def update(
    first: int,
    last: int,
    weights: Array,
    histories: Array,
    c: Array,
    domains: Array,
    scalars: Array,
    vectors: Array,
    matrices: Array,
    drawn: Array,
    values: Array,
) -> None:
    """One iteration. `weights` is unused: both algorithms are called alike."""
    for run in range(first, last):
        domain, own, numbers, factor = domains[run], vectors[run], scalars[run], matrices[run, 0]
        value = math.inf if math.isnan(values[run, 0]) else values[run, 0]
        if numbers[at.GENERATION] == 0:
            numbers[at.BEST_VALUE] = value
        else:
            _learn(c, domain, numbers, own, factor, histories[run], drawn[run], value)
        numbers[at.GENERATION] += 1
        if int(numbers[at.GENERATION]) % RESCALE_EVERY == 0:
            covariance.rescale(numbers, factor, own)
            for j in range(own.shape[1]):
                own[at.PATH, j] = clamp(own[at.PATH, j], -100.0, 100.0)
        _correct_margin(c, domain, numbers, own, factor)


@step
def _learn(
    c: Array,
    domain: Array,
    scalars: Array,
    own: Array,
    factor: Array,
    history: Array,
    drawn: Array,
    value: float,
) -> None:
    z, v, x, ours = drawn[at.Z, 0], drawn[at.V, 0], drawn[at.X, 0], c[at.OURS] != 0
    better, worse = value < scalars[at.BEST_VALUE], value > scalars[at.BEST_VALUE]
    rejected = worse if ours else not better
    telling = counted = better or rejected
    if ours and c[at.N_DISCRETE]:
        telling = not _review(own, x, scalars[at.PROBING] != 0, better, worse) and telling
        counted = telling or (better and not c[at.N_CONTINUOUS])
    if counted:  # the success rule
        p_success = scalars[at.P_SUCCESS] = (1 - C_P) * scalars[at.P_SUCCESS] + C_P * better
        damping = c[at.D_SIGMA] * (1 - c[at.P_TARGET])
        scalars[at.SIGMA] *= math.exp((p_success - c[at.P_TARGET]) / damping)
    if telling and (better or ours) and not (ours and c[at.ALL_BINARY]):
        _update_covariance(c, scalars, own, factor, history, z, value, better)
    if not rejected:  # m ← v̄
        scalars[at.BEST_VALUE] = value
        for j in range(len(x)):
            is_encoded = c[at.DISCRETIZE_MEAN] and (
                domain[at.DISCRETE, j] or (ours and not c[at.HAS_WALLS])
            )
            own[at.MEAN, j], own[at.BEST, j] = x[j] if is_encoded else v[j], x[j]
    scalars[at.IDLE] = 0 if better else scalars[at.IDLE] + 1
    if ours:  # after a failure, the opposite step is tried once
        again = telling and worse
        for j in range(len(z)):
            again = again and math.isnan(own[at.MIRROR, j])
        for j in range(len(z)):
            own[at.MIRROR, j] = -z[j] if again and own[at.A, j] == 1 else math.nan


@step
def _review(own: Array, x: Array, probing: bool, better: bool, worse: bool) -> bool:
    """Updates the probes. Returns whether A or a probe caused the move."""
    assisted = probing
    for j in range(len(x)):
        move = x[j] - own[at.BEST, j]
        assisted = assisted or (move != 0 and own[at.A, j] != 1)
        if probing and move != 0:
            rate = 1.0 if better else own[at.RATE, j] * (BACK_OFF if worse else 1.0)
            own[at.RATE, j], own[at.CREDIT, j] = max(rate, LEAST_RATE), 0.0
            own[at.STRIDE, j] = 2 * move if better else -math.copysign(1.0, move)
        own[at.CREDIT, j] += own[at.RATE, j] * (SHARE / len(x))
    return assisted


@step
def _update_covariance(
    c: Array,
    scalars: Array,
    own: Array,
    factor: Array,
    history: Array,
    z: Array,
    value: float,
    success: bool,
) -> None:
    """After a success, the paper's updates of p_c and C. Ours also learn from the value's rank."""
    c_c, c_1, n, u = c[at.C_C], c[at.C_1], len(z), own[at.WORK]
    keep, rate, utility = 1.0, 0.0, 0.0
    if success:
        h = scalars[at.P_SUCCESS] < P_THRESH
        gain = h * math.sqrt(c_c * (2 - c_c))
        for j in range(n):
            own[at.PATH, j] = (1 - c_c) * own[at.PATH, j] + gain * z[j]
        keep = 1 - c_1 + (1 - h) * c_1 * c_c * (2 - c_c)
        rate = c_1 / keep
    length = covariance.dot(z, z) / n
    if c[at.OURS]:
        for i in range(len(history) - 1, -1, -1):
            utility += (int(history[i] > value) - int(history[i] < value)) / len(history)
            history[i] = history[i - 1] if i else value
        rate += max(c[at.C_ACTIVE] * min(utility, 0.0), -0.5 / n / length)
    growth, root = c[at.C_DIAGONAL] / 2 * utility, math.sqrt(keep)
    for j in range(n):
        u[j] = own[at.PATH, j] if success else z[j]
        own[at.SCALES, j] = root * math.exp(growth * (z[j] * z[j] - length))
    covariance.rank_one_update(factor, own, u, rate)


@step
def _correct_margin(c: Array, domain: Array, scalars: Array, own: Array, factor: Array) -> None:
    """The margin correction and, where all dimensions are discrete, the post-process."""
    if not (c[at.N_DISCRETE] or c[at.HAS_WALLS]):
        return
    spread, deviations = own[at.WORK], own[at.DEVIATIONS]
    if math.isnan(deviations[0]):  # they are not part of the state that was set
        covariance.deviations(factor, deviations)
    for j in range(len(spread)):
        spread[j] = deviations[j] * scalars[at.SIGMA]
        if c[at.HAS_WALLS] and not domain[at.DISCRETE, j]:
            own[at.MEAN, j] = margin.correct_edge(
                domain, j, own[at.MEAN, j], spread[j], c[at.REACH]
            )
    if c[at.N_DISCRETE] and c[at.OURS] and c[at.DISCRETIZE_MEAN]:
        _least_margin(c, domain, scalars, own, spread)
    elif c[at.N_DISCRETE]:
        for j in range(len(spread)):
            if not c[at.DISCRETIZE_MEAN]:
                margin.correct_interior(domain, own, j, spread[j], c[at.ALPHA])
            if domain[at.DISCRETE, j]:
                margin.correct_without_moving(c, domain, own, j, spread[j])
        if c[at.POST_PROCESS]:
            margin.post_process_integer(scalars, own[at.A])


@step
def _least_margin(c: Array, domain: Array, scalars: Array, own: Array, spread: Array) -> None:
    is_stalled, room = scalars[at.IDLE] > 2 * c[at.N_DISCRETE] + 30, math.inf
    at_an_edge, elsewhere = 0.5 / c[at.REACH], 0.5 / c[at.HALF_REACH]
    for_bits = is_stalled * (0.5 / c[at.STALLED_REACH] - at_an_edge)
    for_others = is_stalled * (0.5 / c[at.STALLED_HALF_REACH] - elsewhere)
    for j in range(len(spread)):
        needed = at_an_edge if margin.is_on_an_edge(domain, j, own[at.BEST, j]) else elsewhere
        needed += for_bits if domain[at.TWO_VALUED, j] else for_others
        own[at.A, j] = domain[at.DISCRETE, j] * needed / spread[j]
        room = room if domain[at.FIXED, j] else min(room, own[at.A, j])
    scale = 1.0
    if c[at.POST_PROCESS]:
        scalars[at.SIGMA] *= max(room, 1.0)
        scale = 1 / (max(room, 1.0) * 0.999)
    for j in range(len(spread)):
        own[at.A, j] = max(own[at.A, j] * scale, 1 - domain[at.TWO_VALUED, j])
