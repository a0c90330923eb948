"""The manual's examples run as they are written, and its links, names and tables match the code."""

import inspect
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hotset
from hotset.commands.catalog import COMMANDS
from hotset.prometheus import CacheCollector
from hotset.server.settings.options import OPTIONS

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
SOURCE = ROOT / "src/hotset"
MANUAL = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
PAGES = [*MANUAL, ROOT / "CONTRIBUTING.md"]

PACKAGES = {"redis-cli": "redis-tools", "curl": "curl", "nc": "netcat-openbsd"}
DEFAULT_PORTS = {"redis": "6379", "http": "8080", "line": "9090", "memcached": "11211"}
CACHES = [hotset.Cache, hotset.SharedCache, hotset.RemoteCache]


def examples(language):
    return [
        pytest.param(block, id=f"{page.relative_to(ROOT)}-{number}")
        for page in MANUAL
        for number, block in enumerate(
            re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S), 1
        )
    ]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def reference(name):
    return (DOCS / "reference" / name).read_text()


def section(text, title):
    """What is under a heading, up to the next one."""
    return re.search(rf"^#+ {re.escape(title)}\n(.*?)(?=^#|\Z)", text, re.M | re.S)[1]


def first_cells(text):
    """The code that the rows of tables begin with."""
    cells = re.findall(r"^\| (.*?) \|", text, re.M)
    return {code for cell in cells for code in re.findall(r"`(.+?)`", cell)}


# Examples


class Console:
    """Runs an example's commands. Free ports stand in for its own, where a user's server may be."""

    def __init__(self, serve, folder, store_dir):
        self.serve, self.folder, self.store_dir = serve, folder, store_dir
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        }
        self.server, self.ports = None, {}

    def use(self, server, redis_port=DEFAULT_PORTS["redis"]):
        self.server = server
        written = DEFAULT_PORTS | {"redis": redis_port}
        self.ports |= {written[protocol]: str(port) for protocol, port in server.ports.items()}

    def with_real_ports(self, command):
        return re.sub(r"\b(6379|6380|8080|9090|11211)\b", lambda m: self.ports[m[0]], command)

    def start_server(self, command):
        assignments, _, flags = command.partition("hotset serve")
        variables = dict(pair.split("=") for pair in assignments.split())
        named = re.search(r"--port (\d+)", flags)
        flags = shlex.split(self.with_real_ports(re.sub(r"-port \d+", "-port 0", flags)))
        server = self.serve(*flags, env=self.environment | variables, cwd=self.folder)
        self.use(server, named[1] if named else DEFAULT_PORTS["redis"])

    def run(self, command):
        port = DEFAULT_PORTS["line" if "--protocol line" in command else "redis"]
        clients = r"\b(redis-cli|hotset (?:cli|bench|cluster|dump|load|top))\b"
        command = self.with_real_ports(re.sub(clients, rf"\1 -p {port}", command))
        command = command.replace("/dev/shm", str(self.store_dir))
        # `make sanitize` preloads ASan, under which curl hangs.
        command = command.replace("curl ", "env -u LD_PRELOAD curl ")
        output = subprocess.check_output(
            command, shell=True, text=True, env=self.environment, cwd=self.folder
        )
        if "SHUTDOWN" in command:
            assert self.server.process.wait(20) == 0
        return output.strip()


def output_pattern(expected):
    """`...` stands for any text, and a TTL of 300 counts down on a slow machine."""
    return re.escape(expected.strip()).replace(r"\.\.\.", ".*").replace("300", r"(300|2\d\d)")


@pytest.mark.parametrize("block", examples("console"))
def test_console_example_prints_what_it_shows_and_leaves_no_store(
    block, server, serve, program, tmp_path, store_dir
):
    for name, package in PACKAGES.items():
        if re.search(rf"\b{name} ", block):
            program(name, package)
    console = Console(serve, tmp_path, store_dir)
    if "hotset serve" not in block:
        console.use(server)
    for step in re.split(r"^\$ ", block, flags=re.M)[1:]:
        command, _, expected = step.partition("\n")
        if "hotset serve" in command:
            console.start_server(command.removesuffix("&"))
        else:
            assert re.fullmatch(output_pattern(expected), console.run(command)), command
    assert list(store_dir.iterdir()) == []


@pytest.mark.parametrize("block", examples("python"))
def test_python_example_runs_and_leaves_no_store(block, server, tmp_path, store_dir):
    (tmp_path / "example.py").write_text(block.replace("localhost:6379", server.address))
    result = subprocess.run(
        [sys.executable, "example.py"], capture_output=True, text=True, cwd=tmp_path
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert list(store_dir.iterdir()) == []


# Links and paths


def links_in(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r"\]\((?!\w+://)(.+?)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors_in(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    links = [(page, *link) for page in PAGES for link in links_in(page)]
    assert any(anchor for _, _, anchor in links)
    assert [
        f"{page.relative_to(ROOT)}: {target.name}#{anchor}"
        for page, target, anchor in links
        if not target.exists() or (anchor and anchor not in anchors_in(target))
    ] == []


def test_every_page_is_linked_from_an_index():
    indexes = [DOCS / "README.md", DOCS / "internals/README.md"]
    linked = {target for index in indexes for target, _ in links_in(index)}
    assert set(MANUAL) - linked - {ROOT / "README.md", DOCS / "README.md"} == set()


def test_every_source_path_in_the_docs_exists():
    """A path starts at the root or in the package, and a folder's ends with a slash."""
    path = r"`((?:\.?\w[\w-]*/)+(?:[\w.-]+\.[a-z]+)?|\w+\.(?:py|pyx|pxd))`"
    named = {(page, name) for page in PAGES for name in re.findall(path, prose(page))}
    assert named
    assert [
        f"{page.relative_to(ROOT)}: {name}"
        for page, name in sorted(named)
        if not ((ROOT / name).exists() or (SOURCE / name).exists())
    ] == []


def test_every_message_in_the_help_by_symptom_is_in_the_source():
    source = "".join(file.read_text() for file in SOURCE.rglob("*.p[yx]*") if file.suffix != ".pyc")
    source = re.sub(r'"\n\s*f?"', "", source)  # joins a string that takes several lines
    page = (DOCS / "guide/troubleshooting.md").read_text()
    messages = first_cells(page.partition("## Surprises without an error")[0])
    assert messages
    assert [part for text in messages for part in text.split("...") if part not in source] == []


# The reference


def parameters_in(signature):
    return re.findall(r"(?:\(|,\s+)\*?(\w+)", signature)


def parameters_of(function):
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:  # a compiled method has its signature as its docstring's first line
        names = parameters_in(function.__doc__.partition("\n")[0])
    return [name for name in names if name != "self"]


def test_every_public_name_has_a_section_or_a_row_in_the_reference():
    text = "".join(map(reference, ["caches.md", "cached.md", "errors.md"]))
    described = first_cells(text) | set(re.findall(r"^#+ @?(\w+)$", text, re.M))
    assert set(hotset.__all__) - described == set()


@pytest.mark.parametrize(
    ("page", "title", "function"),
    [
        *(("caches.md", kind.__name__, kind) for kind in [*CACHES, hotset.SignedPickle]),
        ("cached.md", "@cached", hotset.cached),
        ("adapters.md", "Prometheus", CacheCollector),
    ],
)
def test_the_reference_has_the_signature_and_explains_each_parameter(page, title, function):
    _, signature, explanation = section(reference(page), title).split("```")
    parameters = parameters_of(function if title == "@cached" else function.__init__)
    assert parameters_in(signature) == parameters
    assert [name for name in parameters if f"`{name}`" not in explanation] == []


@pytest.mark.parametrize("kind", [*CACHES, hotset.SignedPickle])
def test_every_public_method_has_a_row_with_its_parameters(kind):
    rows = {
        cell.partition("(")[0]: cell for cell in first_cells(reference("caches.md")) if "(" in cell
    }
    methods = dict(inspect.getmembers(kind, inspect.isroutine))
    inherited = {"update"}  # MutableMapping's own, which takes what dict.update does
    public = {name for name in methods if not name.startswith("_")} - inherited
    assert {name: parameters_in(rows[name]) for name in public if name in rows} == {
        name: parameters_of(methods[name]) for name in public
    }


def test_every_attribute_of_a_memoized_function_has_a_row():
    rows = first_cells(section(reference("cached.md"), "The memoized function"))
    public = {name for name in vars(hotset.cached(abs)) if not name.startswith("_")}
    assert public - {row.partition("(")[0] for row in rows} == set()


@pytest.mark.parametrize(
    ("page", "kind"),
    [("caches.md", hotset.Stats), ("caches.md", hotset.Curve), ("cached.md", hotset.CacheInfo)],
)
def test_every_field_of_a_result_has_a_row(page, kind):
    assert first_cells(section(reference(page), kind.__name__)) == set(kind.__annotations__)


def test_every_setting_is_documented_with_its_default():
    rows = re.findall(r"^\| `--([\w-]+)` \| `?([^|`]*)`? ?\|", reference("settings.md"), re.M)
    assert dict(rows) == {
        name: option.format.show(option.default) if option.default else ""
        for name, option in OPTIONS.items()
    }


def flags_in_help(*words):
    command = [sys.executable, "-m", "hotset", *words, "--help"]
    options = subprocess.check_output(command, text=True).partition("options:")[2]
    spellings = re.findall(r"^  (-.*?)(?:  |$)", options, re.M)
    return set(re.findall(r"--[\w-]+", " ".join(spellings))) - {"--help"}


def test_every_flag_of_every_tool_has_a_row():
    page = reference("command-line.md")
    usage = subprocess.check_output([sys.executable, "-m", "hotset", "--help"], text=True)
    tools = set(re.findall(r"^    (\w+)", usage, re.M)) - {"serve"}
    assert tools == set(re.findall(r"^## hotset (\w+)", page, re.M))
    shared = first_cells(section(page, "Connection flags"))
    for tool in tools:
        own = {flag for flag in first_cells(section(page, f"hotset {tool}")) if flag[1] == "-"}
        assert own <= flags_in_help(tool) <= own | shared, tool


def test_the_command_tables_are_up_to_date():
    script = runpy.run_path(DOCS / "generate.py")
    page = script["PAGE"].read_text()
    assert script["generated"](page) == page, "run make docs"
    assert all(f"| `{command.name}" in page for command in COMMANDS.values())
