"""LLVM text to callable machine code, kept on disk under a hash of the text."""

from __future__ import annotations

import contextlib
import hashlib
import os
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from physid.errors import PhysidError
from physid.files import write_atomically

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    return Path(os.environ.get("PHYSID_CACHE") or platformdirs.user_cache_dir("physid")) / "kernels"


class MachineCode:
    """A loaded module. Its addresses are valid while this object lives."""

    def __init__(self, source: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        target = llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=2, jit=True)
        identity = "\n".join((llvmlite.__version__, target.triple, cpu, features, source))
        path = cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()}.o"
        # The loader reads this memory without copying it.
        self._binary = _read(path) or _write(path, _compile(source, target))
        self._loader = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
        self._loader.add_object_file(llvm.ObjectFileRef.from_data(self._binary))
        self._loader.finalize_object()

    def address(self, name: str) -> int:
        return self._loader.get_function_address(name)


def _compile(source: str, target: llvm.TargetMachine) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    # The printer has already chosen what to unroll and vectorise.
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)


def _is_private(folder: Path) -> bool:
    """Code that another user could have written is not run."""
    status = folder.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _read(path: Path) -> bytes | None:
    """The cached code, unless it is missing or damaged."""
    try:
        content = path.read_bytes() if _is_private(path.parent) else b""
    except OSError:
        return None
    digest, binary = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return binary if digest == hashlib.sha256(binary).digest() else None


def _write(path: Path, binary: bytes) -> bytes:
    # A cache that cannot be written costs only time.
    with contextlib.suppress(OSError, PhysidError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, hashlib.sha256(binary).digest() + binary)
    return binary
