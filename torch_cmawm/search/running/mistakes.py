"""Signs, early in a search, that it optimises something else than was meant."""

import re
from collections.abc import Sequence

from torch_cmawm.search.records.trial import Trial
from torch_cmawm.space.labels import label
from torch_cmawm.space.specs import Options
from torch_cmawm.space.tree import Tree

_HIGHER_IS_BETTER = re.compile(
    r"acc\d*|accuracy\d*|top\d+|auc|auroc|auprc|roc|f1|f2|fbeta|precision|recall|map\d*|ap\d*"
    r"|m?iou|jaccard|dice|r2|bleu\d*|rouge\w*|meteor|psnr|ssim|ndcg|mrr|mcc|kappa|em|match|hits?|hr"
    r"|reward|returns?|success|correlation|pearson\w*|spearman\w*|fidelity|throughput"
)
_LOWER_IS_BETTER = re.compile(r"loss|err|error|neg|negative|minus|gap|drop|cost")
_ALIKE, _EARLY = 3, 6  # so many equal scores in a row, among the first so many


def forgotten_mode(monitor: str) -> str | None:
    """A warning for a search whose `mode` was left out."""
    words = re.findall(r"[a-z]+\d*", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", monitor).lower())
    words += [first + second for first, second in re.findall(r"(top)[-_](\d+)", monitor.lower())]
    if any(map(_LOWER_IS_BETTER.fullmatch, words)):
        return None
    if not any(map(_HIGHER_IS_BETTER.fullmatch, words)):
        return None
    return (
        f"{monitor} is being minimised, because mode was left out, so the lowest will win. If "
        'higher is better, add mode: max to the search section (in Python, mode="max")'
    )


def unstyled_booleans(tree: Tree) -> str | None:
    """A warning for a command with a bare `{flags}`."""

    def holds_one(option: object) -> bool:
        if isinstance(option, dict):
            return any(map(holds_one, option.values()))
        return isinstance(option, bool)

    for path, (spec, dimension) in tree.leaves.items():
        if (
            dimension is not None
            and isinstance(spec, Options)
            and any(map(holds_one, spec.options))
        ):
            name = ".".join(part for part in path if isinstance(part, str))
            return (
                f"{{flags}} passes a boolean as --{name}=false, which many scripts read as true. "
                "Say how yours reads it: {flags:python} for =False, {flags:argparse} for a switch "
                "that is left out, {flags:negatable} for --no-name, or {flags:json} for =false"
            )
    return None


def equal_scores(trials: Sequence[Trial], is_ending: bool) -> str | None:
    """A warning for a command whose values seem to make no difference."""
    complete = [trial for trial in trials[: 10 * _EARLY] if trial.state == "complete"]
    latest = complete[-_ALIKE:]
    if not (2 if is_ending else _ALIKE) <= len(complete) <= _EARLY:
        return None
    are_different = len({label(trial.params) for trial in latest}) == len(latest)
    if not are_different or len({trial.value for trial in latest}) > 1:
        return None
    return (
        "different candidates score exactly alike. If the script resumes from an earlier trial's "
        "files, give it {directory} as its output folder; or else check that it uses the values "
        "that it is passed"
    )
