# Builds the CPU kernel: one library for each instruction set, so that no code is shared between
# them. `pip install .` runs this, and `make kernel-test` runs it with OPTLIK_TESTS.
cmake_minimum_required(VERSION 3.18)
project(optlik_jax LANGUAGES CXX)

option(OPTLIK_TESTS "Build the test programs, with warnings as errors, and no libraries" OFF)
set(OPTLIK_SANITIZERS "address,undefined" CACHE STRING "Sanitizers for the test programs")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(source ${CMAKE_CURRENT_SOURCE_DIR}/optlik_jax/_src/knapsack/solvers/native/csrc)
find_package(Threads REQUIRED)

# Every path has to round alike, so multiplications fuse only where the source says so.
add_compile_options(-ffp-contract=off -fno-math-errno -Wall -Wextra)
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 -mavx512f -mavx512bw -mfma)

set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND instruction_sets avx2 avx512)
endif()

# XLA's headers are those of the jaxlib that the build's own Python finds. In an isolated build, by
# any installer, that is the oldest supported one, which pyproject.toml asks for.
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c
    "from importlib.util import find_spec; print(find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)
message(STATUS "XLA's headers: ${jaxlib}/include")
add_library(ffi OBJECT ${source}/ffi.cc)
target_include_directories(ffi SYSTEM PRIVATE ${jaxlib}/include)

if(OPTLIK_TESTS)
  target_compile_options(ffi PRIVATE -Werror)
  foreach(name ${instruction_sets})
    add_executable(test_${name} tests/knapsack/kernel_test.cc ${source}/kernel.cc)
    target_include_directories(test_${name} PRIVATE ${source})
    target_compile_options(test_${name} PRIVATE -O1 -Werror ${flags_${name}})
    target_link_libraries(test_${name} PRIVATE Threads::Threads)
    if(OPTLIK_SANITIZERS)
      set(sanitize -fsanitize=${OPTLIK_SANITIZERS} -fno-sanitize-recover=all)
      target_compile_options(test_${name} PRIVATE ${sanitize})
      target_link_options(test_${name} PRIVATE ${sanitize})
    endif()
  endforeach()
  return()
endif()

# By default it builds what this machine runs, but the baseline only if that is all. So a machine
# with AVX-512 also builds AVX2, for an image that is made on one machine and run on another.
set(setting "$ENV{OPTLIK_JAX_BUILD}")
if(NOT setting MATCHES "^(all)?$")
  message(FATAL_ERROR "OPTLIK_JAX_BUILD must be 'all' or unset, got '${setting}'.")
endif()
if(NOT setting AND NOT CMAKE_CROSSCOMPILING)
  try_run(exit_code compiled ${CMAKE_BINARY_DIR}/ask_cpu ${source}/cpu.cc
    COMPILE_DEFINITIONS -DOPTLIK_PRINT_INSTRUCTION_SETS RUN_OUTPUT_VARIABLE supported)
  if(compiled AND exit_code EQUAL 0)
    string(REPLACE " baseline" "" supported "${supported}")
    string(REPLACE " " ";" instruction_sets "${supported}")
  endif()
endif()
message(STATUS "Instruction sets: ${instruction_sets}")

add_library(cpu MODULE ${source}/cpu.cc)
foreach(name ${instruction_sets})
  add_library(${name} MODULE $<TARGET_OBJECTS:ffi> ${source}/kernel.cc)
  target_compile_options(${name} PRIVATE ${flags_${name}})
  target_link_libraries(${name} PRIVATE Threads::Threads)
endforeach()
set_target_properties(cpu ${instruction_sets} PROPERTIES PREFIX "lib" SUFFIX ".so")
# Beside the package, so that they are found even when a clone's source shadows the installed one.
install(TARGETS cpu ${instruction_sets} DESTINATION optlik_jax_kernel)
