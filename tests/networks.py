"""Small networks of many kinds, each with its input and the sets that it should offer."""

from functools import partial

import torch
from torch import nn
from torch.nn import functional as F


def conv(inputs, outputs, kernel=3, dims=2, **options):
    convolution = getattr(nn, f"Conv{dims}d")(
        inputs, outputs, kernel, padding=kernel // 2, bias=False, **options
    )
    return nn.Sequential(convolution, getattr(nn, f"BatchNorm{dims}d")(outputs), nn.ReLU(True))


def head(width, dims=2):
    return [getattr(nn, f"AdaptiveAvgPool{dims}d")(1), nn.Flatten(), nn.Linear(width, 5)]


class Residual(nn.Module):
    def __init__(self, width, dims=2):
        super().__init__()
        self.first, self.second = conv(width, width, 3, dims), conv(width, width, 3, dims)[:2]

    def forward(self, x):
        y = self.second(self.first(x))
        y += x
        return y.relu()


class Gated(nn.Module):
    """A depthwise convolution, a gate on its channels and one on its positions."""

    def __init__(self):
        super().__init__()
        self.expand, self.depthwise = conv(3, 8, 1), conv(8, 16, groups=8)
        self.squeeze, self.excite = nn.Linear(16, 6), nn.Linear(6, 16)
        self.spatial, self.project = nn.Conv2d(16, 1, 1), nn.Conv2d(16, 4, 1)

    def forward(self, x):
        x = self.depthwise(self.expand(x))
        x = x * self.excite(self.squeeze(x.mean((2, 3))).relu()).sigmoid()[..., None, None]
        return self.project(x * self.spatial(x).sigmoid())


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.top, self.down = conv(3, 8), conv(8, 12, stride=2)
        self.up = nn.ConvTranspose2d(12, 6, 3, 2, 1, output_padding=1)
        self.norm, self.out = nn.GroupNorm(2, 6), nn.Conv2d(14, 2, 3, padding="same", dilation=2)

    def forward(self, x):
        top = self.top(x)
        return self.out(torch.cat([top, F.silu(self.norm(self.up(self.down(top))))], 1))


class Flattening(nn.Module):
    def __init__(self, is_fixed=False):
        super().__init__()
        self.conv, self.flat_size, self.is_fixed = nn.Conv2d(3, 6, 3), 54, is_fixed
        self.hidden, self.out = nn.Linear(54, 10), nn.Linear(10, 5)

    def forward(self, x):
        x = F.max_pool2d(self.conv(x).relu(), 2).view(-1, 54 if self.is_fixed else self.flat_size)
        x = self.hidden(x)
        return self.out(x.tanh() if x.abs().max() > 0 else x)


class Block(nn.Module):
    """Fused queries, keys and values, and a gated feed-forward layer, all in one module."""

    def __init__(self):
        super().__init__()
        self.heads, self.head_dim, self.norm = 4, 4, nn.LayerNorm(16)
        self.qkv, self.merge = nn.Linear(16, 48), nn.Linear(16, 16)
        self.up, self.down = nn.Linear(16, 40), nn.Linear(20, 16)

    def forward(self, x):
        q, k, v = self.qkv(self.norm(x)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        mixed = (q @ k.mT * self.head_dim**-0.5).softmax(-1) @ v
        x = x + self.merge(mixed.transpose(1, 2).flatten(2))
        value, gate = self.up(x).chunk(2, -1)
        return x + self.down(value * F.silu(gate))


class Rolling(nn.Module):
    """The trace sees an ordinary set here, but which units are neighbours matters."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.out = nn.Linear(16, 8), nn.Linear(8, 8), nn.Linear(8, 2)

    def forward(self, x):
        return self.out(self.second(self.first(x).cumsum(-1)).relu())


class Auxiliary(Rolling):
    """As in Inception, a second head reads a hidden layer in training only."""

    def __init__(self):
        super().__init__()
        self.auxiliary = nn.Linear(8, 2)

    def forward(self, x):
        y = self.out(self.second(hidden := self.first(x).relu()).relu())
        return (y, self.auxiliary(hidden)) if self.training else y


def torch_encoder():
    layer = nn.TransformerEncoderLayer(16, 4, 24, batch_first=True)
    return nn.TransformerEncoder(layer, 2)


def hugging_face(kind, **options):
    import transformers

    config = transformers.AutoConfig.for_model(kind, vocab_size=50, **options)
    is_decoder = kind != "bert"
    auto = transformers.AutoModelForCausalLM if is_decoder else transformers.AutoModel
    return auto.from_config(config)


def images(*shape):
    return lambda: torch.randn(16, *shape)


def tokens():
    return {"input_ids": torch.randint(3, 50, (16, 7))}


def in_layers(prefix, **sizes):
    named = {name.replace("__", "."): size for name, size in sizes.items()}
    return {f"{prefix}.{k}.{name}": size for k in (0, 1) for name, size in named.items()}


SIZES = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
PICTURES, SEQUENCES = images(3, 8, 8), images(7, 16)

NETWORKS = {  # each gives the size of a set, or True for a block
    "residual": (
        lambda: nn.Sequential(conv(3, 8), Residual(8), Residual(8), *head(8)),
        PICTURES,
        {"0.0": 8, "1.first.0": 8, "2.first.0": 8, "1": True, "2": True},
    ),
    "grouped 1-D": (
        lambda: nn.Sequential(conv(3, 8, 3, 1), conv(8, 12, 3, 1, groups=2), *head(12, 1)),
        images(3, 9),
        {"0.0": 4, "1.0": 6},
    ),
    "3-D": (
        lambda: nn.Sequential(conv(2, 6, 3, 3), conv(6, 8, 3, 3, stride=2), *head(8, 3)),
        images(2, 4, 4, 4),
        {"0.0": 6, "1.0": 8},
    ),
    "gates": (Gated, PICTURES, {"expand.0": 8, "squeeze": 6}),
    "U-Net": (UNet, PICTURES, {"top.0": 8, "down.0": 12, "up": 3}),
    "flattening": (Flattening, PICTURES, {"conv": 6, "hidden": 10}),
    "layer norm": (
        lambda: nn.Sequential(nn.Linear(16, 12), nn.LayerNorm(12), nn.PReLU(), nn.Linear(12, 3)),
        SEQUENCES,
        {"0": 12},
    ),
    "fused": (
        lambda: nn.Sequential(Block(), Block()),
        SEQUENCES,
        {"0.qkv": 4, "0.up": 20, "1.qkv": 4, "1.up": 20, "1": True},
    ),
    "torch": (torch_encoder, SEQUENCES, in_layers("layers", linear1=24) | {"layers.1": True}),
    "BERT": (
        partial(hugging_face, "bert", intermediate_size=24, **SIZES),
        tokens,
        in_layers("encoder.layer", attention__self__query=4, intermediate__dense=24)
        | {"encoder.layer.1": True},
    ),
    "GPT-2": (
        partial(hugging_face, "gpt2", n_inner=24, bos_token_id=0, eos_token_id=0, **SIZES),
        tokens,
        in_layers("transformer.h", attn__c_attn=4, mlp__c_fc=24) | {"transformer.h.1": True},
    ),
    "grouped keys": (
        partial(hugging_face, "llama", intermediate_size=24, num_key_value_heads=2, **SIZES),
        tokens,
        in_layers("model.layers", self_attn__q_proj=2, mlp__gate_proj=24)
        | {"model.layers.1": True},
    ),
    "one key": (
        partial(hugging_face, "llama", intermediate_size=24, num_key_value_heads=1, **SIZES),
        tokens,
        in_layers("model.layers", self_attn__q_proj=4, mlp__gate_proj=24)
        | {"model.layers.1": True},
    ),
}


def prepared(name, **options):
    """The same network at each call, with the BatchNorm statistics of its four batches."""
    torch.manual_seed(0)
    make, batch, _ = NETWORKS[name]
    model, batches = make(**options), [batch() for _ in range(4)]
    torch.optim.swa_utils.update_bn(batches, model)
    return model.eval(), batches


def perceptron(width=16):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, width), nn.ReLU(), nn.Linear(width, 4))
    return model, list(torch.randn(4, 32, 8))
