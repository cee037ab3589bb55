# Builds apserverplugin.so for a LAMMPS that has the PLUGIN package. See docs/lammps.md.
cmake_minimum_required(VERSION 3.16)
project(apserverplugin CXX)

set(LAMMPS_HEADER_DIR "" CACHE PATH "LAMMPS's src, or its installed include/lammps")
set(LAMMPS_SIZES smallbig CACHE STRING "As LAMMPS was built: smallbig or bigbig")
option(BUILD_MPI "As LAMMPS was built" ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

if(NOT EXISTS "${LAMMPS_HEADER_DIR}/pair.h")
  message(FATAL_ERROR "LAMMPS_HEADER_DIR is '${LAMMPS_HEADER_DIR}', which has no pair.h. "
                      "Give -D LAMMPS_HEADER_DIR=FOLDER with the headers of the LAMMPS that you run.")
endif()
find_library(ZMQ_LIBRARY NAMES zmq libzmq.so.5)
if(NOT ZMQ_LIBRARY)
  message(FATAL_ERROR "libzmq was not found. Install it (Debian: libzmq5, conda: zeromq), "
                      "or give -D ZMQ_LIBRARY=FILE.")
endif()

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(apserverplugin MODULE ${sources})
set_target_properties(apserverplugin PROPERTIES PREFIX "" SUFFIX ".so")
string(TOUPPER "LAMMPS_${LAMMPS_SIZES}" sizes)
target_compile_definitions(apserverplugin PRIVATE ${sizes})
target_compile_features(apserverplugin PRIVATE cxx_std_17)
target_compile_options(apserverplugin PRIVATE -Wall -Wextra)
target_include_directories(apserverplugin SYSTEM PRIVATE "${LAMMPS_HEADER_DIR}")
find_package(Threads REQUIRED)
target_link_libraries(apserverplugin PRIVATE "${ZMQ_LIBRARY}" Threads::Threads)

if(BUILD_MPI)
  set(MPI_CXX_SKIP_MPICXX ON)
  find_package(MPI REQUIRED COMPONENTS CXX)
  target_link_libraries(apserverplugin PRIVATE MPI::MPI_CXX)
else()
  target_include_directories(apserverplugin SYSTEM PRIVATE "${LAMMPS_HEADER_DIR}/STUBS")
endif()
