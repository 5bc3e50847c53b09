"""The texts for the pretrained models and the language model, from Debian's packages."""

import collections
import re
from pathlib import Path

import numpy as np

_WORDNET = Path("/usr/share/wordnet")
_PYTHON_MANUAL = Path("/usr/share/doc/python3.11/html/_sources")
_PARTS_OF_SPEECH = "noun", "verb", "adj", "adv"


def _installed(folder: Path, package: str) -> Path:
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is missing. Run: apt-get install {package}")
    return folder


def _manual_pages() -> list[str]:
    pages = sorted((_installed(_PYTHON_MANUAL, "python3.11-doc") / "library").glob("*.txt"))
    return [" ".join(page.read_text("utf-8").split()) for page in pages]


def manual_sentences(pages: int) -> tuple[list[str], np.ndarray]:
    """The sentences of its longest pages in a fixed random order, and the page that each is on."""
    longest = sorted(_manual_pages(), key=len)[-pages:]
    return _shuffled([[x for x in page.split(". ") if len(x) > 40] for page in longest])


def _held_apart(texts: list[str], every: int) -> list[list[str]]:
    return [[text for index, text in enumerate(texts) if index % every], texts[::every]]


def _as_words(parts: list[list[str]], vocabulary: int) -> list[np.ndarray]:
    """The words that are commonest in the first part have a number, and any other has 0."""
    words = [[x for t in part for x in (*re.findall(r"\w+|\S", t.lower()), "\n")] for part in parts]
    commonest = collections.Counter(words[0]).most_common(vocabulary - 1)
    ids = {word: index for index, (word, _) in enumerate(commonest, 1)}
    return [np.array([ids.get(x, 0) for x in part], np.int32) for part in words]


def _shuffled(classes: list[list[str]]) -> tuple[list[str], np.ndarray]:
    pairs = [(text, label) for label, texts in enumerate(classes) for text in texts]
    order = np.random.default_rng(0).permutation(len(pairs))
    return [pairs[i][0] for i in order], np.array([pairs[i][1] for i in order], np.int32)


def glosses(part_of_speech: str) -> tuple[list[str], np.ndarray]:
    """Princeton WordNet's glosses in a fixed random order, and the file that each is in."""
    lines = (_installed(_WORDNET, "wordnet-base") / f"data.{part_of_speech}").read_text("utf-8")
    entries = [line for line in lines.splitlines() if not line.startswith(" ")]
    entries = [entries[index] for index in np.random.default_rng(0).permutation(len(entries))]
    files = np.unique([line.split()[1] for line in entries], return_inverse=True)[1]
    return [line.partition("|")[2].strip() for line in entries], files.astype(np.int32)


def glosses_by_part_of_speech(each: int) -> tuple[list[str], np.ndarray]:
    return _shuffled([glosses(part)[0][:each] for part in _PARTS_OF_SPEECH])


def gloss_words(vocabulary: int) -> list[np.ndarray]:
    """All glosses as their commonest words. Every twentieth is held out."""
    texts = [text for part in _PARTS_OF_SPEECH for text in glosses(part)[0]]
    return _as_words(_held_apart(texts, 20), vocabulary)
