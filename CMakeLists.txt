# Builds kernels/ once for any processor, and on x86-64 once more for those with AVX2.
cmake_minimum_required(VERSION 3.18)
project(jaxhcp_kernels LANGUAGES CXX)

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jax.ffi; print(jax.ffi.include_dir())"
  OUTPUT_VARIABLE XLA_HEADERS
  OUTPUT_STRIP_TRAILING_WHITESPACE)

function(add_kernels name)
  add_library(${name} MODULE kernels/handlers.cc)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_include_directories(${name} SYSTEM PRIVATE "${XLA_HEADERS}")
  # Nothing reads errno or traps, and without these flags loops with branches stay scalar.
  target_compile_options(${name} PRIVATE -Wall -Wextra -fno-math-errno -fno-trapping-math ${ARGN})
  install(TARGETS ${name} DESTINATION _jaxhcp_kernels)
endfunction()

add_kernels(generic)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernels(avx2 -mavx2 -mfma)
endif()
