import contextlib
import re

from mortality_ppl.notes import collecting, is_caution


@contextlib.contextmanager
def noting(pattern):
    """As `pytest.warns`, for a note that only says what was done."""
    with collecting() as notes:
        yield
    found = [text for text in notes if re.search(pattern, text)]
    assert found, list(notes)
    assert not any(map(is_caution, found))
