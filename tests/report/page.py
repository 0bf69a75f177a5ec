"""A report in the browser, worked as a reader works it."""

import base64
import io
import re

import numpy as np
import PIL.Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait


class Page:
    """Places in a plane run from 0 to 1, to the right and down."""

    def __init__(self, browser, path):
        self.browser, self.script, self.folder = browser, browser.execute_script, path.parent
        browser.get(path.as_uri())
        self.canvases, self.planes = self.all("canvas"), self.all(".plane")

    def __getitem__(self, name):
        return self.browser.find_element("name", name)

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def press(self, words):
        """The button or the tool that says so."""
        self.browser.find_element("xpath", f"//*[self::button or self::span][text()='{words}']").click()

    def choose(self, name, words):
        Select(self[name]).select_by_visible_text(words)

    def position(self, name="point"):
        return np.array(self[name].get_attribute("value").split(), float)

    def shown(self, name):
        return self[name].find_element("xpath", "following-sibling::output").text

    def type(self, text, name="point"):
        self[name].send_keys(Keys.CONTROL, "a", Keys.NULL, text, Keys.ENTER)

    def until(self, condition):
        return WebDriverWait(self.browser, 120, 0.05).until(lambda _: condition())

    def mouse(self, plane=0):
        self.script("document.querySelector('.viewer').scrollIntoView()")
        return ActionChains(self.browser, 0).move_to_element(self.canvases[plane])

    def pixel(self, plane, at):
        """In the window, once the viewer has been scrolled to its top."""
        box = self.script(
            "arguments[0].closest('.viewer').scrollIntoView(); return arguments[0].getBoundingClientRect()",
            self.canvases[plane],
        )
        return np.array([box["x"], box["y"]]) + box["width"] * np.array(at)

    def drag(self, plane, *places):
        """With one place it is a click."""
        pixels = [self.pixel(plane, at) for at in places]
        kinds = ["mousePressed", *["mouseMoved"] * (len(pixels) - 1), "mouseReleased"]
        for kind, (x, y) in zip(kinds, [*pixels, pixels[-1]], strict=True):
            event = {"type": kind, "x": x, "y": y, "button": "left", "buttons": int(kind != "mouseReleased")}
            self.browser.execute_cdp_cmd("Input.dispatchMouseEvent", event | {"clickCount": 1})

    def touch(self, *pixels):
        """With one pixel it is a tap. The finger rests before it lifts, so that the page does not coast."""
        self.browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
        now = self.script("return Date.now() / 1000")
        events = [("touchMove" if n else "touchStart", [{"x": x, "y": y}]) for n, (x, y) in enumerate(pixels)]
        for n, (kind, points) in enumerate([*events, ("touchEnd", [])]):
            event = {"type": kind, "touchPoints": points, "timestamp": now + 0.2 * n}
            self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", event)

    def wheel(self, *pixels):
        """Whether the page would have scrolled."""
        return self.script(
            "const box = arguments[0].getBoundingClientRect();"
            "const at = {clientX: box.x + 30, clientY: box.y + 30};"
            "return arguments[1].map(deltaY => "
            "arguments[0].dispatchEvent(new WheelEvent('wheel', {deltaY, cancelable: true, ...at})))[0]",
            self.canvases[0],
            pixels,
        )

    def path(self, plane, selector):
        """The points of a line that is drawn over a plane."""
        d, side = self.script(
            "const svg = arguments[0].querySelector('svg');"
            "return [svg.querySelector('path' + arguments[1])?.getAttribute('d'), svg.viewBox.baseVal.width]",
            self.planes[plane],
            selector,
        )
        return np.array(re.findall(r"[ML]([^,]+),([^ML]+)", d or ""), float).reshape(-1, 2) / side

    def crosshairs(self):
        return np.array([self.path(plane, ".cross")[::2].mean(axis=0) for plane in range(len(self.planes))])

    def handle(self, plane):
        handle, box = self.planes[plane].find_element("class name", "handle").rect, self.canvases[plane].rect
        return np.array([handle[axis] + handle["width"] / 2 - box[axis] for axis in "xy"]) / box["width"]

    def blood(self, plane):
        """The places at which a plane is brighter than halfway, and the area that they cover."""
        picture = self.script("return arguments[0].toDataURL()", self.canvases[plane])
        greys = np.asarray(PIL.Image.open(io.BytesIO(base64.b64decode(picture[22:]))))[..., 0].T
        bright = greys > (int(greys.max()) + np.median(greys[greys > 0])) / 2
        return (np.argwhere(bright) + 0.5) / len(greys), bright.mean()

    def outline_over_blood(self, plane):
        """The least and the greatest radius of the left ventricle's outline, over that of a round pool."""
        places, area = self.blood(plane)
        radii = np.linalg.norm(self.path(plane, ".outline.lv") - places.mean(axis=0), axis=1)
        return np.percentile(radii, [0, 100]) / np.sqrt(area / np.pi)

    def width_mm(self, plane):
        """By the scale bar."""
        mm = float(self.planes[plane].find_element("css selector", "text.scale").text.removesuffix(" mm"))
        return mm / np.ptp(self.path(plane, ".scale")[:, 0])

    def saved(self, button, pattern):
        behaviour = {"behavior": "allow", "downloadPath": str(self.folder / "saved")}
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
        self.press(button)
        return self.until(
            lambda: [each for each in self.folder.glob(f"saved/{pattern}") if each.stat().st_size]
        )[0]

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.browser.execute_async_script("requestAnimationFrame(() => requestAnimationFrame(arguments[0]))")
