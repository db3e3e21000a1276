"""A real browser, without a network."""

from contextlib import contextmanager

FLAGS = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update "
    "--disable-sync --force-color-profile=srgb"
)


@contextmanager
def opened(chromium, path):
    """Yield Chromium's page for a file, and fail if it logs an error or asks for anything but local files."""
    from playwright.sync_api import sync_playwright

    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS.split())
        page = browser.new_page(viewport={"width": 1280, "height": 800}, offline=True)
        page.set_default_timeout(20_000)
        page.on("pageerror", faults.append)
        page.on("requestfailed", lambda request: faults.append(request.url))
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert not faults


def screenshot(target):
    import imagecodecs

    return imagecodecs.png_decode(target.screenshot())[..., :3]
