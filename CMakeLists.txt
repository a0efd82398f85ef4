cmake_minimum_required(VERSION 3.18)
project(ozgemm LANGUAGES NONE)

# Without a compiler the install still gives a working client.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER OR WIN32)
  message(WARNING "No GCC or Clang for Unix: ozgemm is installed without its CPU device.")
  return()
endif()
enable_language(CXX)
enable_language(C)

set(CMAKE_SHARED_MODULE_SUFFIX .so)

add_subdirectory(server/ozgemm_server/native)
if(CMAKE_SYSTEM_NAME STREQUAL Linux)
  add_subdirectory(client/ozgemm/blas)
endif()
