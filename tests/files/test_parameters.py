from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from tfmttp_cli import Options, TfmttpError
from tfmttp_cli.files.parameters import MOST_BYTES, format_parameters, read_parameters
from tfmttp_cli.options import DECLARED

FIXTURES = Path(__file__).parents[1] / "fixtures"
TYPED = "# für später\nλ: 1e-3\nρ: [1, 2, 3]\nTransform: Rigid\nrank: 010\nskip-unreadable: yes\n"
MEANT = {"lambda_": 0.001, "rho": (1, 2, 3), "transform": "euclidean", "rank": 10, "skip_unreadable": True}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("parameters") / "p.yaml"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_parameters(path)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_editor_gives_the_same_values(read, encoding, newline):
    assert read(TYPED.replace("\n", newline).encode(encoding)) == MEANT


@pytest.mark.parametrize("space", ["\t", "\xa0", "   "])
def test_any_spacing_gives_the_same_values(read, space):
    assert read(TYPED.replace(": ", f":{space}").replace("\n", f"{space}\n")) == MEANT


def test_a_code_page_matters_only_outside_comments(read):
    assert read("p: 1  # für später".encode("cp1252")) == {"p": 1}
    with pytest.raises(TfmttpError, match=r"line 2: .*UTF-8"):
        read("p: 1\nmask: später.png".encode("cp1252"))


@pytest.mark.parametrize("text", ["", "\n", "# nothing\n", "---\n", "{}", "version: 1"])
def test_an_empty_file_sets_nothing(read, text):
    assert read(text) == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p: 1\nlamda: 2", "line 2: .*Did you mean lambda"),
        ("p: 1\n\np: 0.5", "line 3: p was already set on line 1"),
        ("λ: 1\nLambda: 2", "line 2: lambda was already set"),
        ("\np: nan", "line 2: p must be a number"),
        ("lambda: .inf", "line 1: lambda must be"),
        ("p: 0,5", "line 1: .*decimal point"),
        ("rho: 0,03", "line 1: .*decimal point"),
        ("rank: 10:20", "line 1: rank must be"),
        ("p:", "line 1: p must be .* not nothing"),
        ("p:0.5", "line 1: .*space after the colon"),
        ("transform: afine", "Did you mean affine"),
        ("jobs: 2", "command line, as --jobs"),
        ("version: 2", "version 2"),
        ("- p", "key: value"),
        ("p: 1\nrho: [1, 2", "line 2: .*not valid YAML"),
        ("p: 1\n---\np: 1", "not valid YAML"),
        ("model:\n  p: 1", "line 2: nothing nests"),
        ("p: !!python/object/apply:os.getcwd []", "p must be"),
        ("p: 1\n\x1b", "line 2: .*control character"),
    ],
)
def test_a_mistake_gets_its_line_and_a_remedy(read, text, message):
    with pytest.raises(TfmttpError, match=message):
        read(text)


def test_bombs_are_refused_without_being_unpacked(read):
    laughs = "rho: &a0 [1, 1, 1]\n" + "".join(f"k{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(200))
    for text, message in [
        (laughs, "not a key"),
        ("rho: &loop [*loop]", "nothing nests"),
        ("rho: " + "[" * 100_000, "nesting"),
        ("rho: [" + "1," * 100_000 + "]", "values"),
        ("#" * (MOST_BYTES + 1), "larger than the limit"),
    ]:
        with pytest.raises(TfmttpError, match=message):
            read(text)


def test_paths_are_relative_to_the_file(tmp_path):
    (tmp_path / "run").mkdir()
    path = tmp_path / "run" / "config.yaml"
    path.write_text(format_parameters(Options(mask=tmp_path / "m #1: é.png"), path.parent), encoding="utf-8")
    assert str(tmp_path) not in path.read_text(encoding="utf-8")
    assert read_parameters(path)["mask"].resolve() == tmp_path / "m #1: é.png"


def test_the_written_file_is_plain_yaml_with_every_key():
    written = yaml.safe_load(format_parameters(Options(lambda_=1e-5)))
    assert list(written) == ["version", *(each.name for each in DECLARED.values())]
    assert (written["lambda"], written["rank"]) == (1e-5, "auto")


def test_a_file_of_version_1_is_read():
    options = Options(**read_parameters(FIXTURES / "config-v1.yaml"))
    assert (options.transform, options.rho, options.roi, options.rank) == (
        "affine",
        (0.03,) * 3,
        (1, 2, 30, 40),
        None,
    )


positive = st.floats(1e-300, 1e6)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.builds(
        Options,
        lambda_=st.none() | positive,
        rho=st.none() | st.tuples(positive, positive, positive),
        rank=st.none() | st.integers(1, 10**6),
        fill=st.floats(allow_nan=False, allow_infinity=False),
        outputs=st.sets(st.sampled_from(["aligned", "mask", "mean"])),
        reference=st.text(st.characters(exclude_characters="\ufffd"), max_size=8).map("{}.png".format),
        pyramid=st.booleans(),
    )
)
def test_what_is_written_is_read_back(read, options):
    assert Options(**read(format_parameters(options))) == options


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"p:-[]{}&*!|>'\"\\#%?,0.\n\t ", "rho: ", "roi: ", "\\U", "ffffffff"])
        | st.text(max_size=2)
    )
)
def test_any_text_gives_options_or_one_message(read, pieces):
    try:
        assert isinstance(Options(**read("".join(pieces))), Options)
    except TfmttpError as error:
        assert ", line " in str(error)
