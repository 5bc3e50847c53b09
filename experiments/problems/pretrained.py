"""all-MiniLM-L6-v2 from Hugging Face, fine-tuned to sort short texts into classes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax
from experiments.problems import corpora
from sqnjax.tasks._data import split
from sqnjax.tasks._parts import held_out

_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_WIDTH, _HEADS, _LAYERS = 384, 12, 6
_TOKENS, _HELD_OUT = 20, 512
_DENSE = {
    "query": "attention.self.query",
    "key": "attention.self.key",
    "value": "attention.self.value",
    "out": "attention.output.dense",
    "up": "intermediate.dense",
    "down": "output.dense",
}


@functools.cache
def _encoder() -> dict[str, Any]:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    stored = load_file(hf_hub_download(_MODEL, "model.safetensors"))

    def dense(name: str) -> dict[str, Any]:
        return {"kernel": stored[f"{name}.weight"].T, "bias": stored[f"{name}.bias"]}

    def norm(name: str) -> dict[str, Any]:
        return {
            "scale": stored[f"{name}.LayerNorm.weight"],
            "shift": stored[f"{name}.LayerNorm.bias"],
        }

    def block(at: str) -> dict[str, Any]:
        norms = [norm(f"{at}.attention.output"), norm(f"{at}.output")]
        return {name: dense(f"{at}.{theirs}") for name, theirs in _DENSE.items()} | {"norms": norms}

    tables = {
        f"{x}_embedding": stored[f"embeddings.{x}_embeddings.weight"]
        for x in ("word", "position", "token_type")
    }
    blocks = [block(f"encoder.layer.{index}") for index in range(_LAYERS)]
    return jax.device_put(tables | {"norm": norm("embeddings"), "blocks": blocks})


def _tokens(texts: list[str]) -> np.ndarray:
    """Cut short, or padded with zeros."""
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(_MODEL, "tokenizer.json"))
    tokenizer.padding = tokenizer.truncation = None
    encode = tokenizer.compile().encode
    return np.array([[*encode(text).ids, *[0] * _TOKENS][:_TOKENS] for text in texts], np.int32)


def _dense(layer: dict[str, Any], x: jax.Array) -> jax.Array:
    adapted = x @ layer["first"]["kernel"] @ layer["second"]["kernel"] if "first" in layer else 0
    return x @ layer["kernel"] + layer["bias"] + adapted


def _normalized(norm: dict[str, Any], x: jax.Array) -> jax.Array:
    return norm["scale"] * jax.nn.standardize(x, epsilon=1e-12) + norm["shift"]


def _embedded(encoder: dict[str, Any], tokens: jax.Array) -> jax.Array:
    """BERT's forward pass, and the mean over the tokens."""
    real = tokens > 0
    x = encoder["word_embedding"][tokens] + encoder["position_embedding"][:_TOKENS]
    x += encoder["token_type_embedding"][0]
    x = _normalized(encoder["norm"], x).reshape(-1, _WIDTH)
    for block in encoder["blocks"]:
        q, k, v = (
            _dense(block[name], x).reshape(*tokens.shape, _HEADS, -1).swapaxes(1, 2)
            for name in ("query", "key", "value")
        )
        scores = jnp.where(real[:, None, None], q @ k.mT / q.shape[-1] ** 0.5, -1e9)
        mixed = (jax.nn.softmax(scores) @ v).swapaxes(1, 2).reshape(x.shape)
        x = _normalized(block["norms"][0], x + _dense(block["out"], mixed))
        hidden = jax.nn.gelu(_dense(block["up"], x), approximate=False)
        x = _normalized(block["norms"][1], x + _dense(block["down"], hidden))
    return jnp.mean(x.reshape(*tokens.shape, -1), 1, where=real[..., None])


def _task(
    corpus: tuple[list[str], np.ndarray],
    start: Callable[..., Any],
    as_encoder: Callable[..., Any],
    head_spread: float,
) -> sqnjax.Task:
    tokens, labels, classes = _tokens(corpus[0][:8192]), corpus[1][:8192], corpus[1].max() + 1
    splits = split((tokens, labels), _HELD_OUT)

    def init(key: jax.Array) -> Any:
        kernel = head_spread * jax.random.normal(jax.random.fold_in(key, 1), (_WIDTH, classes))
        head = {"kernel": kernel, "bias": jnp.zeros(classes)}
        return {"tuned": start(key), "head": head}, None

    def loss(params: Any, _: None, batch: Any, key: Any = None) -> Any:
        logits = _dense(params["head"], _embedded(as_encoder(params["tuned"]), batch[0]))
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean(), None

    def evaluate(params: Any, _: None) -> Any:
        return held_out(lambda part: loss(params, None, part)[0], splits)

    data, lengths = splits.train, {"steps": 60, "record_every": 60}
    return sqnjax.Task(init=init, loss=loss, data=data, evaluate=evaluate, batch_size=16, **lengths)


def fine_tuning() -> sqnjax.Task:
    """Every weight is trained, on WordNet's 26 files of nouns. The head starts at zero."""
    encoder = _encoder()
    return _task(corpora.glosses("noun"), lambda key: encoder, lambda tuned: tuned, 0.0)


def fine_tuning_on_pages() -> sqnjax.Task:
    """Every weight is trained, to tell which of 16 pages of Python's manual a sentence is on."""
    encoder = _encoder()
    return _task(corpora.manual_sentences(16), lambda key: encoder, lambda tuned: tuned, 0.02)


def adapters() -> sqnjax.Task:
    """Only adapters of rank 8 on the queries and values are trained, on the 15 files of verbs."""
    return _task(corpora.glosses("verb"), *_adapted(("query", "value"), 8), 0.0)


def output_adapters() -> sqnjax.Task:
    """Adapters of rank 16, on the keys and the outputs, learn a gloss's part of speech."""
    return _task(corpora.glosses_by_part_of_speech(2048), *_adapted(("key", "out"), 16), 0.02)


def _adapted(names: tuple[str, str], rank: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    encoder = _encoder()

    def start(key: jax.Array) -> Any:
        firsts = jax.random.normal(key, (_LAYERS, 2, _WIDTH, rank)) / _WIDTH**0.5
        second = {"kernel": jnp.zeros((rank, _WIDTH))}
        return [
            {
                name: {"first": {"kernel": x}, "second": second}
                for name, x in zip(names, pair, strict=True)
            }
            for pair in firsts
        ]

    def as_encoder(tuned: Any) -> Any:
        blocks = [
            block | {name: block[name] | adapter for name, adapter in own.items()}
            for block, own in zip(encoder["blocks"], tuned, strict=True)
        ]
        return encoder | {"blocks": blocks}

    return start, as_encoder
