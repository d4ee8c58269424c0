import pytest

from femepi._base.errors import FemepiWarning, InputError
from femepi._files.reading import read_text

TEXT = "name,people\nFès-Meknès,12\nBéni Mellal-Khénifra,7\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_unicode_in_any_form_gives_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "cp1252"),
        (TEXT, "mac_roman"),
        (TEXT, "cp850"),
        ("область,люди\nМосковская область,12\nНижегородская область,7\n", "cp1251"),
    ],
)
def test_a_legacy_code_page_is_found_and_reported(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(text.encode(encoding))
    with pytest.warns(FemepiWarning, match="not UTF-8"):
        assert read_text(tmp_path / "a") == text
    assert read_text(tmp_path / "a", encoding=encoding) == text


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"x" * 101, {"limit": 100}, "limit"),
        (bytes(range(256)), {}, "not a text file"),
        (b"a", {"encoding": "klingon"}, "unknown encoding 'klingon'"),
        (b"a\n\xe9", {"encoding": "utf-8"}, "line 2"),
        (TEXT.encode() + b"\xe9", {}, "line 4 is not valid UTF-8"),
    ],
)
def test_unreadable_content_is_explained(tmp_path, content, options, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", **options)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"no file .*absent"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
