"""The picture in the README and in calibrate.md."""

from screenshot import save, wait, window

from photonfit.gui import demo


def calibrate():
    with window() as viewer:
        wait(demo.start(viewer, "confocal"))
        save(viewer, "calibrate")


if __name__ == "__main__":
    calibrate()
