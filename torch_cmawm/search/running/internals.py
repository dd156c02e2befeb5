"""Every private member of torch that running a trial uses, each with the reason."""

import sys


def compiled_frames() -> int:
    """Since `torch.compiler.reset`. No public function says whether anything was compiled."""
    counter = getattr(sys.modules.get("torch._dynamo.convert_frame"), "FRAME_COMPILE_COUNTER", {})
    return sum(counter.values())
