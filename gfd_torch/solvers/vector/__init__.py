"""Vector primitives for compiled CPU code, and how that code is compiled. They need numba."""


class CompileError(ImportError):
    """numba could not compile a kernel."""

    @classmethod
    def caused_by(cls, error: Exception) -> "CompileError":
        cause = " ".join(str(error).split())[:200]
        return cls(
            f"numba could not compile the CPU kernels ({type(error).__name__}: {cause}). They were "
            'tested with numba 0.68: install that, or pass backend="torch".'
        )
