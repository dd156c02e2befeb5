"""Shrinking a CNN beside Torch-Pruning and FastNAS, where those are installed; a pretrained
encoder and decoder; and how the cost of shrinking grows with the model."""

import torch

from benchmarks.results import command_line
from benchmarks.shrinking import cnn, language

PARTS = {
    "cnn": cnn.report,
    "encoder": language.report_encoder,
    "decoder": language.report_decoder,
    "growth": language.report_growth,
}


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    for name in arguments.only:
        PARTS[name](arguments)


if __name__ == "__main__":
    main()
