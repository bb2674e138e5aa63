"""The picture of docs/lifetimes.md."""

from screenshot import run, save, window


def main():
    with window() as viewer:
        viewer.open_sample("napari-photonfit", "lifetimes")
        run(viewer, "Fit lifetimes").output.pick((0, 38, 32))
        save(viewer, "lifetimes")


if __name__ == "__main__":
    main()
