"""Random search spaces, and a check of candidates that shares no code with the product."""

import math

from hypothesis import strategies as st

from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Switch

options = st.lists(
    st.sampled_from([None, "a", "b", 1, 1.0, True, (1, 2), int, 2.5]), min_size=1, unique_by=repr
)
leaves = st.one_of(
    st.builds(lambda low, width: Float(low, low + width), st.floats(-1e6, 1e6), st.floats(0, 1e6)),
    st.builds(lambda low, k: Float(low, low * k, log=True), st.floats(1e-9, 9), st.floats(1, 1e6)),
    st.builds(
        lambda i, k: Float(i / 10, (i + k) / 10, step=0.1), st.integers(-9, 9), st.integers(0, 9)
    ),
    st.builds(
        lambda low, width, log, step: Int(low, low + width, log=log, step=step),
        *(st.integers(1, 99), st.integers(0, 10**12), st.booleans(), st.integers(1, 8)),
    ),
    st.builds(Choice, options),
    st.builds(Ordinal, options),
    st.sampled_from([8, "constant", None]),
)


def dicts(items, least=0):
    return st.dictionaries(st.sampled_from("pqr"), items, min_size=least)


def containers(items):
    return st.one_of(
        dicts(items),
        st.lists(items, max_size=2),
        st.builds(lambda item, low, k: Repeat(item, low, low + k), items, *[st.integers(0, 2)] * 2),
        st.builds(Switch, dicts(dicts(items), 1)),
    )


spaces = dicts(st.recursive(leaves, containers, max_leaves=5), 1)


def holds(space, value):
    match space:
        case Float() | Int():
            steps = (value - space.low) / space.step if space.step else 0
            on_grid = math.isclose(steps, round(steps), abs_tol=1e-9)
            wanted = float if isinstance(space, Float) else int
            return type(value) is wanted and space.low <= value <= space.high and on_grid
        case Choice() | Ordinal():
            return any(option is value for option in space.options)
        case Repeat():
            return space.low <= len(value) <= space.high and all(
                holds(space.item, v) for v in value
            )
        case Switch():
            rest = {key: item for key, item in value.items() if key != "name"}
            return holds(space.branches[value["name"]], rest)
        case dict():
            return list(space) == list(value) and all(holds(space[k], value[k]) for k in space)
        case list():
            return len(space) == len(value) and all(map(holds, space, value))
    return value is space
