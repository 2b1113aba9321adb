"""The report in Chromium, served from this machine so that any request of the page's is seen."""

import json
import os
import re
import shutil
import subprocess
import threading
from html import unescape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import valuation
from tests.report.runs import AWKWARD, crowded_run

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not BROWSER, reason="there is no chromium on PATH")

# Added to the page, whose own security policy is removed: escaping alone must keep it safe.
PROBE = """
<script>addEventListener("load", () => {
  const all = selector => [...document.querySelectorAll(selector)];
  const texts = selector => all(selector).map(each => each.textContent);
  const box = each => each.getBoundingClientRect();
  const overlap = (a, b) =>
    Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1 &&
    Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3;
  const labels = all("svg text");
  document.body.textContent = JSON.stringify({
    fetched: performance.getEntriesByType("resource").map(each => each.name),
    tags: all("main *").map(each => each.localName),
    links: all("main a").filter(each => !document.querySelector(each.hash)).length,
    ids: texts("#rejected .id"),
    products: texts("#products td.name"),
    labels: texts("svg text"),
    identity: texts("header bdi"),
    charts: all("svg").map(each => box(each).height),
    overflowing: all("html, .scroll").filter(each => each.scrollWidth > each.clientWidth).length,
    outside: labels.filter(each => {
      const [inner, outer] = [box(each), box(each.ownerSVGElement)];
      return inner.left < outer.left - 4 || inner.right > outer.right + 4;
    }).map(each => each.textContent),
    colliding: labels.filter(
      (a, k) => labels.slice(0, k).some(b => overlap(box(a), box(b)))
    ).map(each => each.textContent),
  });
})</script>
"""


def browse(page, folder):
    """The page's DOM once loaded, and the paths that it asked the server for."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            self.wfile.write(page.encode())

        def log_message(self, *_):
            pass

    command = [
        BROWSER,
        *["--no-sandbox"] * (os.name == "posix" and os.geteuid() == 0),
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *(f"--user-data-dir={folder}", "--window-size=1200,900", "--dump-dom"),
    ]
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/"
            dom = subprocess.run([*command, url], capture_output=True, timeout=120, check=True)
        finally:
            server.shutdown()
    return dom.stdout.decode(), requests


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    path = valuation.write_report(folder / "report.html", store=crowded_run(folder / "results.db"))
    return path.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def seen(page, tmp_path_factory):
    unguarded = re.sub('<meta http-equiv="Content-Security-Policy".*>', "", page)
    probed = unguarded.replace("</body>", f'<img src="/control">{PROBE}</body>')
    dom, requests = browse(probed, tmp_path_factory.mktemp("profile"))
    return json.loads(unescape(re.search("<body>(.*)</body>", dom, re.S)[1])) | {"asked": requests}


def test_it_loads_nothing(seen):
    """The control, an image that the test added, shows that a request would be noticed."""
    assert seen["asked"] == ["/", "/control"]
    assert [url.rpartition("/")[2] for url in seen["fetched"]] == ["control"]


def test_users_text_stays_text(seen):
    assert not {"b", "i", "img", "script"} & set(seen["tags"])
    assert seen["ids"] == AWKWARD
    assert set(AWKWARD) <= set(seen["products"])
    assert {"<b>", "=1+1", "$x$", "$\\oops$", "</svg>", "変額年金", "ضمان"} <= set(seen["labels"])
    assert seen["identity"] == ["<i>june</i>"]


def test_a_crowded_page_fits(seen):
    assert len(seen["charts"]) == 11
    assert min(seen["charts"]) > 40
    assert (seen["overflowing"], seen["links"]) == (0, 0)
    assert (seen["outside"], seen["colliding"]) == ([], [])


def test_its_security_policy_is_a_second_guard(page, tmp_path):
    added = '<img src="/leak"><script>document.title = "ran"</script></body>'
    dom, requests = browse(page.replace("</body>", added), tmp_path)
    assert requests == ["/"]
    assert "<title>Valuation at 30 June 2025" in dom
