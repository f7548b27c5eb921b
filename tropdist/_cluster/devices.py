"""What a process can compute on."""


def gpu_problem() -> str | None:
    """Why this process cannot use a GPU, or None if it can. It creates no CUDA context."""
    try:
        import cupy

        return None if cupy.cuda.runtime.getDeviceCount() > 0 else "no GPU is visible"
    except ModuleNotFoundError:
        return "CuPy is not installed (install tropdist's extra cuda12 or cuda13)"
    except Exception as error:  # CuPy's and the driver's errors share no base class
        return f"CUDA is not usable ({str(error).strip().splitlines()[0]})"


def gpu_memory() -> int:
    import cupy

    return int(cupy.cuda.runtime.memGetInfo()[1])


def gpu_name() -> str:
    import cupy

    properties = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
    architecture = "sm_{major}{minor}".format(**properties)
    return f"cuda ({properties['name'].decode()}, {architecture}, {gpu_memory() / 2**30:.0f} GiB)"
