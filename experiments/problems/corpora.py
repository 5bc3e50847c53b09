"""The texts for the pretrained models, from Debian's packages."""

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
