import shutil
from pathlib import Path

import pytest

import ns3lora_alloc as lora


@pytest.fixture(scope="session")
def study():
    """Two allocators, one over the air, and one that fails on a seed, at two fleet sizes."""
    return lora.load_study(Path(__file__).parent.parent / "study" / "format-1")


@pytest.fixture(scope="session")
def result():
    changes = {"duration_s": 600, "devices.count": 300, "devices.period_s": 20, "gateways.count": 3}
    return lora.run(lora.Scenario().updated(changes), "random")


@pytest.fixture(scope="session")
def browser():
    """Headless Chromium that can reach no host."""
    webdriver = pytest.importorskip("selenium.webdriver")
    binary = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (binary and driver):
        pytest.skip("Chromium and chromedriver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in ("headless=new", "no-sandbox", "disable-gpu", "disable-dev-shm-usage"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium
