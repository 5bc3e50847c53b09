"""The shapes of well-known models' parameters, with the matrix that each leaf should be read as."""

import math
from typing import NamedTuple

import jax


class Leaf(NamedTuple):
    shape: tuple
    matrix: tuple | None  # shorter side first


def vector(size):
    return Leaf((size,), None)


def table(*shape):
    return Leaf(shape, tuple(sorted(shape[-2:])))


def layer(layout, inputs, outputs, window=(), bias=True):
    """`inputs` and `outputs` may be split into heads, which PyTorch keeps joined."""
    inputs, outputs = (each if isinstance(each, tuple) else (each,) for each in (inputs, outputs))
    sides = math.prod(inputs), math.prod(outputs)
    matrix = tuple(sorted((sides[0] * math.prod(window), sides[1])))
    if layout == "pytorch":
        found, biases = {"weight": Leaf((sides[1], sides[0], *window), matrix)}, (sides[1],)
    else:
        found, biases = {"kernel": Leaf((*window, *inputs, *outputs), matrix)}, outputs
    return found | ({"bias": Leaf(biases, None)} if bias else {})


def norm(width):
    return {"scale": vector(width), "bias": vector(width)}


def attention(layout, width, bias=True):
    heads = width // 64, 64
    found = {name: layer(layout, width, heads, bias=bias) for name in ("query", "key", "value")}
    return found | {"out": layer(layout, heads, width, bias=bias), "norm": norm(width)}


def block(layout, width, bias=True, attentions=1):
    mlp = {
        "up": layer(layout, width, 4 * width, bias=bias),
        "down": layer(layout, 4 * width, width, bias=bias),
    }
    return {
        "mlp": mlp,
        "norm": norm(width),
        "attention": [attention(layout, width, bias)] * attentions,
    }


def repeated(layout, one, count):
    if layout != "scan":
        return [one] * count
    return jax.tree.map(lambda x: Leaf((count, *x.shape), x.matrix), one, is_leaf=is_leaf)


def is_leaf(node):
    return isinstance(node, Leaf)


def gpt2(layout):
    one = block(layout, 768, attentions=0)
    one["attention"] = {"qkv": layer(layout, 768, 2304), "out": layer(layout, 768, 768)}
    return {"wte": table(50257, 768), "wpe": table(1024, 768), "h": repeated(layout, one, 12)}


def bert(layout):
    tables = {"word": table(30522, 768), "position": table(512, 768), "type": table(2, 768)}
    layers = repeated(layout, block(layout, 768), 12)
    return {"embeddings": tables, "layers": layers, "pooler": layer(layout, 768, 768)}


def t5(layout):
    encoder, decoder = (repeated(layout, block(layout, 512, False, count), 6) for count in (1, 2))
    return {
        "shared": table(32128, 512),
        "relative": table(32, 8),
        "encoder": encoder,
        "decoder": decoder,
    }


def vit(layout):
    return {
        "patches": layer(layout, 3, 768, (16, 16)),
        "cls": Leaf((1, 1, 768), None),
        "position": table(1, 197, 768),
        "layers": repeated(layout, block(layout, 768), 12),
        "head": layer(layout, 768, 1000),
    }


def resnet(layout):
    def convolution(inputs, outputs, side):
        return {"conv": layer(layout, inputs, outputs, (side, side), False), "norm": norm(outputs)}

    def bottleneck(inputs, width):
        return [
            convolution(inputs, width, 1),
            convolution(width, width, 3),
            convolution(width, 4 * width, 1),
        ]

    stages = [
        [
            *bottleneck(inputs, width),
            convolution(inputs, 4 * width, 1),
            repeated(layout, bottleneck(4 * width, width), more),
        ]
        for inputs, width, more in ((64, 64, 2), (256, 128, 3), (512, 256, 5), (1024, 512, 2))
    ]
    return {"stem": convolution(3, 64, 7), "stages": stages, "head": layer(layout, 2048, 1000)}


def whisper(layout):
    encoder, decoder = (repeated(layout, block(layout, 384, True, count), 4) for count in (1, 2))
    convolutions = [layer(layout, 80, 384, (3,)), layer(layout, 384, 384, (3,))]
    tables = [table(51865, 384), table(448, 384), table(1500, 384)]
    return {"convolutions": convolutions, "tables": tables, "encoder": encoder, "decoder": decoder}


def mixture_of_experts(layout):
    """Switch Transformer's base size, with the 8 experts of a layer in one array."""
    up = (8, 3072, 768) if layout == "pytorch" else (8, 768, 3072)
    experts = {"up": table(*up), "down": table(8, *up[:0:-1])}
    one = {
        "attention": attention(layout, 768, False),
        "router": layer(layout, 768, 8, bias=False),
        "experts": experts,
    }
    return {"shared": table(32128, 768), "layers": repeated(layout, one, 6)}


def with_matrices(build):
    def model(layout):
        tree = build(layout)
        params = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, "float32"), tree, is_leaf=is_leaf
        )
        return params, [each.matrix for each in jax.tree.leaves(tree, is_leaf=is_leaf)]

    return model


MODELS = {
    each.__name__: with_matrices(each)
    for each in (gpt2, bert, t5, vit, resnet, whisper, mixture_of_experts)
}
