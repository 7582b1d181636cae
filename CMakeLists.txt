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
set(source ${CMAKE_CURRENT_SOURCE_DIR}/optlik_jax/_src/solvers/knapsack/csrc)
find_package(Threads REQUIRED)

# Every path has to round alike, so multiplications fuse only where the source says so.
add_compile_options(-ffp-contract=off -fno-math-errno -Wall -Wextra)

set(instruction_sets baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND instruction_sets avx2 avx512)
  set(flags_avx2 -mavx2 -mfma)
  set(flags_avx512 -mavx512f -mavx512bw -mfma)
endif()

if(OPTLIK_TESTS)
  foreach(name ${instruction_sets})
    add_executable(test_${name} tests/solvers/kernel_test.cc ${source}/kernel.cc)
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

find_package(Python REQUIRED COMPONENTS Interpreter)
# The jaxlib that will load the kernel comes first. pip hides it from a build through PYTHONPATH,
# which -E ignores. In a new environment there is none yet, and the build's own serves.
set(find_jaxlib "import importlib.util as u, importlib.metadata as m
if tuple(map(int, m.version('jaxlib').split('.')[:2])) >= (0, 9) or BUILD_OWN:
    print(u.find_spec('jaxlib').submodule_search_locations[0])")
execute_process(COMMAND ${Python_EXECUTABLE} -E -c "BUILD_OWN = False\n${find_jaxlib}"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE ERROR_QUIET)
if(NOT jaxlib)
  execute_process(COMMAND ${Python_EXECUTABLE} -c "BUILD_OWN = True\n${find_jaxlib}"
    OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)
endif()
message(STATUS "XLA's headers: ${jaxlib}/include")
add_library(ffi OBJECT ${source}/ffi.cc)
target_include_directories(ffi SYSTEM PRIVATE ${jaxlib}/include)

foreach(name ${instruction_sets})
  add_library(${name} MODULE $<TARGET_OBJECTS:ffi> ${source}/kernel.cc)
  set_target_properties(${name} PROPERTIES PREFIX "lib" SUFFIX ".so")
  target_compile_options(${name} PRIVATE ${flags_${name}})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  # Beside the package, so that it is found even when a clone's source shadows the installed one.
  install(TARGETS ${name} DESTINATION optlik_jax_kernel)
endforeach()
