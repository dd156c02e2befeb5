"""The rows of the arrays that hold a run. Few arrays make a call cheap."""

from numpy import float64
from numpy.typing import NDArray

Array = NDArray[float64]

# `domain`, (rows, N): `core.encoding.Domain`, then `optim.fold.Shape`, then the users' units
LOW, HIGH, DISCRETE, TWO_VALUED, FIRST_MIDPOINT, LAST_MIDPOINT, FIXED = range(7)
PHASE, FREQUENCY, PERIOD, FIRST, LAST, FIRST_STRAIGHT, LAST_STRAIGHT, CREASE = range(7, 15)
ORIGIN, UNIT, LEAST, MOST = range(15, 19)
DOMAIN = ("low", "high", "discrete", "two_valued", "first_midpoint", "last_midpoint", "fixed")

# `vectors`, (rows, N): fields of either `State`, and then rows to work in
MEAN, A, PATH, BEST, SIGMA_PATH, DEVIATIONS, MIRROR, CREDIT, RATE, STRIDE = range(10)
WORK, MORE_WORK, SCALES = range(10, 13)
VECTORS = ["mean", "a", "path", "best", "sigma_path", "deviations"]
VECTORS += ["mirror", "credit", "rate", "stride"]
VECTOR_ROWS = 13

# `scalars`
GENERATION, SIGMA, BEST_VALUE, P_SUCCESS, IDLE, PROBING = range(6)
SCALARS = ("generation", "sigma", "best_value", "p_success", "idle")

# `drawn`, (3, λ, N): the fields of either `Sample`
Z, X, STEP = range(3)
V = STEP

# `constants`: of either `Constants`. A reach is the quantile of α or α/2. OURS is 0 for the paper.
ALPHA, REACH, HALF_REACH, POST_PROCESS, N_DISCRETE, N_CONTINUOUS, ALL_BINARY = range(7)
C_C, C_1, D_SIGMA, C_MU, C_SIGMA, MU_EFF, WEIGHT_SUM, EXPECTED_NORM, BOOST, GAP = range(7, 17)
P_TARGET, C_ACTIVE, C_DIAGONAL, STALLED_REACH, STALLED_HALF_REACH = range(17, 22)
DISCRETIZE_MEAN, HAS_WALLS, INTEGER_REACH, OURS = range(22, 26)
CONSTANTS = [
    *("alpha", "reach", "half_reach", "post_process", "n_discrete", "n_continuous", "all_binary"),
    *("c_c", "c_1", "d_sigma", "c_mu", "c_sigma", "mu_eff", "weight_sum", "expected_norm", "boost"),
    *("gap", "p_target", "c_active", "c_diagonal", "stalled_reach", "stalled_half_reach"),
    *("discretize_mean", "has_walls", "integer_reach", "ours"),
]
