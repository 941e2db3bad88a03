"""What several populations or fits have all said is said once."""

from collections.abc import Iterable, Mapping

from mortality_ppl.notes import Note, is_caution, note


def with_names(said: Mapping[str, Iterable[str]], opening: str = "") -> dict[str, Note]:
    """For each distinct text, a note that begins with the names of all that said it."""
    names: dict[str, list[str]] = {}
    for name, texts in said.items():
        for text in texts:
            names.setdefault(text, []).append(name)
    listed = {text: ", ".join(filter(None, each)) for text, each in names.items()}
    return {
        text: Note(opening, who and f"{who}:", text, caution=is_caution(text)) for text, who in listed.items()
    }


def warn_once(said: Mapping[str, Mapping[str, type[Warning]]], opening: str = "") -> None:
    """Give the warnings that `apart` has gathered for each name."""
    categories = {text: category for own in said.values() for text, category in own.items()}
    for text, named in with_names(said, opening).items():
        note(named, categories[text])
