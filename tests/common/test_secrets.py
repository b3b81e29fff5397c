"""No credential in any message or store, whatever a server answers. The server is the test's own."""

import http.server
import random
import string
import threading
import traceback
from base64 import b64encode
from contextlib import suppress
from http import HTTPStatus
from urllib.parse import urlsplit

import click
import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import aerocomp_cloud as ac
from aerocomp_cloud.cli.main import main
from aerocomp_cloud.common import files, redaction
from aerocomp_cloud.store.objects.folder import Folder
from tests.pipeline.toy import contents, patch, saved

STATUSES = [status.value for status in HTTPStatus if status >= 300]
PARTS = (
    "http://{0}@{1}",
    "http://me:{0}@{1}",
    "http://me:12/{0}@{1}",
    "http://me:a@{0}@{1}",
    "http://{1}?{0}",
    "http://{1}?a=1&signature={0}",
    "http://{1}#{0}",
)
SETTINGS = (
    "aerosol.refractive_indices.bc",
    "ingest.gases.ozone",
    "ingest.sea_level_pressure",
    "inversion.parameters.wind_speed.prior",
    "calibration",
    "region",
)


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Answers ``/<status>/...`` with that status, quoting the request; or with a file of ``held``."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            parts = urlsplit(self.path)
            content = served.held.get(parts.query.partition("&")[0])
            if content is None or served.busy:
                status, served.busy = parts.path[1:4], max(served.busy - 1, 0)
                self.send_error(
                    int(status) if status.isdigit() else 503, f"{self.path} {self.headers['Authorization']}"
                )
                return b""
            first, _, last = self.headers.get("Range", "bytes=0-")[6:].partition("-")
            part = content[int(first) : int(last) + 1 if last else None]
            self.send_response(206 if "Range" in self.headers else 200)
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            return part

        def do_GET(self):
            with suppress(OSError):
                self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AEROCOMP_STORAGE_PATIENCE", "0")
    served = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    served.held, served.busy, served.host = {}, 0, f"127.0.0.1:{served.server_port}"
    threading.Thread(target=served.serve_forever, args=[0.01], daemon=True).start()
    yield served
    served.shutdown()
    served.server_close()
    redaction._known.clear()


def secret_url(dice, server, part, status):
    secret = "".join(dice.choices(string.ascii_letters + string.digits, k=16))
    # A client takes what comes before a password's slash for the host, which must be this server too.
    part = part.replace("me:12/", f"{server.host}/")
    return secret, part.format(secret, f"{server.host}/{status}/a.{dice.choice(['csv', 'nc', 'zarr'])}")


def assert_hidden(secret, text):
    for form in (secret, *(b64encode(one.encode()).decode() for one in (f"me:{secret}", f"{secret}:"))):
        assert form not in text


def text_options(command, path=()):
    """Each command's words, with a mark in the place of each option or argument that takes a text."""
    if isinstance(command, click.Group):
        for name in command.list_commands(context := click.Context(command)):
            yield from text_options(command.get_command(context, name), (*path, name))
        return
    # These would work for long, or serve, before they looked at another option.
    if path[0] in ("demo", "bench", "tables", "view", "simulate"):
        return
    texts = [one for one in command.params if one.type is click.STRING]
    for chosen in texts:
        words = list(path)
        for one in command.params:
            if one is chosen or one.required or (isinstance(one, click.Argument) and one.name != "recipe"):
                words += [*one.opts[:1] * isinstance(one, click.Option), "{}" if one is chosen else "absent"]
        yield words


def test_every_option_that_takes_a_url_hides_its_secret(server, aerocomp):
    dice, commands = random.Random(0), list(text_options(main))
    commands += [["run", "-i", "absent", "-o", "out", f"--set={key}={{}}"] for key in SETTINGS]
    commands += [["simulate", "{}", "-o", "out"], ["demo", "-o", "{}"], ["run", "-o", "out", "--workers={}"]]
    assert len(commands) > 80
    for words in commands:
        secret, url = secret_url(dice, server, dice.choice(PARTS), dice.choice(STATUSES))
        assert_hidden(secret, aerocomp(*(word.format(url) for word in words)).output)


@pytest.mark.parametrize("address", ["me:hunter2@127.0.0.1:1", "tcp://127.0.0.1:1?token=hunter2"])
def test_a_schedulers_address_with_a_secret_is_refused_unquoted(aerocomp, tmp_path, address):
    said = aerocomp("run", "-i", "absent", "-o", tmp_path, "--scheduler", address).output
    assert "without a login" in said and "hunter2" not in said


@pytest.mark.parametrize("part", PARTS)
def test_any_status_costs_one_granule_and_shows_no_secret(server, aerocomp, tmp_path, part):
    dice = random.Random(part)
    secrets, urls = zip(*(secret_url(dice, server, part, status) for status in STATUSES), strict=True)
    urls = [url.replace(".zarr", ".h5") for url in urls]
    result = aerocomp("--log-level=debug", "ingest", "-o", "out", "-i", saved(tmp_path / "a", patch()), *urls)
    assert result.exit_code == 0, result.output
    assert (ac.status("out")["ingest"]["granules"], bool(ac.status("out")["ingest"]["set_aside"])) == (
        1,
        True,
    )
    kept = b"".join(contents(tmp_path / "out").values()).decode(errors="replace")
    for secret in secrets:
        assert_hidden(secret, result.output + kept)


@pytest.mark.parametrize("status", [400, 403, 404, 503])
def test_pythons_errors_and_their_causes_show_no_secret(server, status):
    dice = random.Random(status)
    for part in PARTS:
        secret, url = secret_url(dice, server, part, status)
        for call in (ac.load_recipe, ac.status, ac.open_observations, _with_index):
            with pytest.raises((ac.InputError, ac.RunError)) as raised:
                call(url)
            assert_hidden(secret, "".join(traceback.format_exception(raised.value)))


def _with_index(url):
    return ac.load_recipe({"aerosol": {"refractive_indices": {"bc": url}}})


def test_a_librarys_own_exception_is_covered(aerocomp, monkeypatch):
    def broken(url):
        raise KeyError(url, url.partition("=")[2])

    monkeypatch.setattr("aerocomp_cloud.pipeline.status.survey", broken)
    result = aerocomp("status", "https://host.invalid/run?signature=NOT-FOR-LOGS")
    assert (result.exit_code, "KeyError" in result.stderr, "NOT-FOR" in result.output) == (1, True, False)


def test_urls_that_differ_only_in_their_query_are_different_granules(server, tmp_path, monkeypatch):
    monkeypatch.setenv("AEROCOMP_STORAGE_PATIENCE", "20")
    for lon in (2, 3, 4):
        server.held[f"file={lon}"] = saved(tmp_path / "a", patch(lon=lon, days=[0], cloud=0)).read_bytes()
    for signature in ("first-signature", "second-signature"):
        server.busy = 5
        urls = [f"http://{server.host}/get?{query}&sig={signature}" for query in server.held]
        report = ac.ingest(inputs=urls, output="out", strict=True)["ingest"]
        assert (report["granules"], report["skipped"]) == (3, [])


@pytest.fixture
def azure(monkeypatch):
    """Like adlfs: its paths lack the account, and a copy may fail after the call has returned."""

    class Azure(MemoryFileSystem):
        protocol, cachable = "abfs", False

        @classmethod
        def _strip_protocol(cls, path):
            container, _, rest = path.removeprefix("abfs://").lstrip("/").partition("/")
            return f"{container.partition('@')[0]}/{rest}".rstrip("/")

        def cp_file(self, source, target):
            self.pipe_file(target, b"")

    Azure.store, Azure.pseudo_dirs = {}, [""]
    monkeypatch.setattr(fsspec.core, "url_to_fs", lambda url, **_: (Azure(), Azure._strip_protocol(url)))
    return "abfs://box@account.dfs.core.windows.net/in"


def test_azure_keeps_its_account_and_its_moved_objects(azure):
    Folder(azure).write("a", b"content")
    Folder(azure).move("a", "b")
    assert files.expand(azure) == [f"{azure}/a", f"{azure}/b"]
    assert Folder(azure).read("b") == b"content"
