"""LLVM text to callable machine code, kept on disk under a hash of the text."""

from __future__ import annotations

import llvmlite
import llvmlite.binding as llvm

from physid.engines.compiled import cache


class MachineCode:
    """A loaded module. Its addresses are valid while this object lives."""

    def __init__(self, source: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        cpu, features = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
        target = llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=2, jit=True)
        name = cache.file_name(llvmlite.__version__, target.triple, cpu, features, source)
        path = cache.cache_folder() / f"{name}.o"
        # The loader reads this memory without copying it.
        self._binary = cache.read(path) or cache.write(path, _compile(source, target))
        self._loader = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
        self._loader.add_object_file(llvm.ObjectFileRef.from_data(self._binary))
        self._loader.finalize_object()
        self._addresses: dict[str, int] = {}

    def address(self, name: str) -> int:
        if name not in self._addresses:
            self._addresses[name] = self._loader.get_function_address(name)
        return self._addresses[name]


def _compile(source: str, target: llvm.TargetMachine) -> bytes:
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    # The printer has already chosen what to unroll and vectorise.
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)
