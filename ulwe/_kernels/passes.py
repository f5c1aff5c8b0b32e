"""The compiler's passes for kernels."""

from typing import Any

from llvmlite import ir
from numba.core import analysis, compiler, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.ir import Assign, Global

from ulwe._kernels.intrinsics import BUILTINS


class Pipeline(compiler.CompilerBase):
    """numba's passes, without those for closures, exceptions and whole-array expressions."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("nopython")
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            _PlainBuiltins,
            untyped_passes.GenericRewrites,
            typed_passes.NopythonTypeInference,
            typed_passes.IRLegalization,
            typed_passes.AnnotateTypes,
            _Lowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(each)
        manager.finalize()
        return [manager]


@register_pass(mutates_CFG=False, analysis_only=False)
class _PlainBuiltins(FunctionPass):
    _name = "ulwe_plain_builtins"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for value in (each.value for each in block.find_insts(Assign)):
                if isinstance(value, Global) and value.name in BUILTINS:
                    value.name, value.value = f"plain_{value.name}", BUILTINS[value.name]
        return True


class _LeaveAlone(ir.MDValue):
    """LLVM's hints for one loop. Such a node must name itself."""

    def __init__(self, module: ir.Module):
        hints = ["llvm.loop.unroll.runtime.disable"], ["llvm.loop.isvectorized", ir.IntType(32)(1)]
        nodes = [module.add_metadata(hint) for hint in hints]
        super().__init__(module, [], str(len(module.metadata)))
        self.operands = self, *nodes

    __hash__, __eq__ = object.__hash__, object.__eq__


class _Lower(lowering.Lower):
    """Most loops here go round once or twice. To unroll them, or to ready them for vector
    instructions, slows both the compiler and the code. Where they pay, ``lanes`` has them."""

    def lower_function_body(self) -> Any:
        graph = analysis.compute_cfg_from_blocks(self.blocks)
        self._turns = {
            id(self.blocks[label])
            for header, loop in graph.loops().items()
            for label, _ in graph.predecessors(header)
            if label in loop.body
        }
        return super().lower_function_body()

    def lower_block(self, block: Any) -> None:
        super().lower_block(block)
        if id(block) in self._turns:
            self.builder.block.terminator.set_metadata("llvm.loop", _LeaveAlone(self.module))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "ulwe_lowering", _Lower
