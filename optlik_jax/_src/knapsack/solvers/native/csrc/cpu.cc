// What Python asks before it loads a kernel. This is a library of its own, which every CPU runs.

#pragma GCC visibility push(default)

// Changes with the operands, so that Python never calls a kernel left by another release.
extern "C" int optlik_interface() { return 3; }

// Returns the instruction sets that this CPU runs, best first. CMakeLists.txt has their flags.
extern "C" const char* optlik_instruction_sets() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return "baseline";
  return __builtin_cpu_supports("avx512bw") ? "avx512 avx2 baseline" : "avx2 baseline";
#else
  return "baseline";
#endif
}

#pragma GCC visibility pop

// The build asks the same of its own machine.
#if defined(OPTLIK_PRINT_INSTRUCTION_SETS)
#include <cstdio>
int main() { return std::printf("%s", optlik_instruction_sets()) < 0; }
#endif
