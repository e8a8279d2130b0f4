cmake_minimum_required(VERSION 3.16)
project(weir VERSION 0.1.0 LANGUAGES C)

option(WEIR_WERROR "Treat compiler warnings as errors" OFF)
set(WEIR_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")
option(WEIR_TESTS "Build the unit tests (needs cmocka)" OFF)
option(WEIR_FUZZ "Build the fuzzer, with line coverage (needs clang)" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_C_EXTENSIONS ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_C_VISIBILITY_PRESET hidden) # or libusrsctp would call our functions in place of its own of the same name

add_compile_definitions(_GNU_SOURCE)
add_compile_options(
  -Wall -Wextra -Wshadow -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes -Wvla
  -Wundef -Wconversion -Wno-sign-conversion -Wwrite-strings $<$<C_COMPILER_ID:GNU>:-Wno-format-truncation>
  -fno-strict-aliasing) # libev's watcher macros pun types
if(WEIR_WERROR)
  add_compile_options(-Werror)
endif()
if(WEIR_SANITIZE)
  add_compile_options(-O1 -fsanitize=${WEIR_SANITIZE} -fno-sanitize-recover=all -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${WEIR_SANITIZE})
endif()

if(WEIR_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link -fprofile-instr-generate -fcoverage-mapping)
  add_link_options(-fprofile-instr-generate)
endif()

# Hardening. Sanitizers have checks of their own in place of the C library's.
include(CheckCCompilerFlag)
include(CheckPIESupported)
check_pie_supported()
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
foreach(flag -fstack-protector-strong -fstack-clash-protection -fcf-protection -mbranch-protection=standard)
  string(MAKE_C_IDENTIFIER HAS${flag} supported)
  check_c_compiler_flag("-Werror ${flag}" ${supported})
  if(${supported})
    add_compile_options(${flag})
  endif()
endforeach()
if(NOT WEIR_SANITIZE AND NOT CMAKE_BUILD_TYPE STREQUAL Debug AND NOT CMAKE_C_FLAGS MATCHES _FORTIFY_SOURCE)
  add_compile_options(-U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2)
endif()
add_link_options(LINKER:-z,relro,-z,now,-z,noexecstack)

# The way of a record crosses many small files.
include(CheckIPOSupported)
check_ipo_supported(RESULT CMAKE_INTERPROCEDURAL_OPTIMIZATION_RELEASE)

find_package(OpenSSL 3 REQUIRED)
find_package(Threads REQUIRED)
find_path(XXHASH_INCLUDE xxhash.h)
if(NOT XXHASH_INCLUDE)
  message(FATAL_ERROR "xxhash.h is missing; ./run build installs what weir needs")
endif()
foreach(name ev yaml pcap sctp usrsctp cap microhttpd)
  find_library(LIB_${name} ${name})
  if(NOT LIB_${name})
    message(FATAL_ERROR "lib${name} is missing; ./run build installs what weir needs")
  endif()
endforeach()

# Turns the rows of a table of elements into macro calls.
function(weir_elements name pattern call)
  set(table ${PROJECT_SOURCE_DIR}/src/wire/${name}-elements.csv)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${table})
  file(STRINGS ${table} rows REGEX "^[0-9]")
  list(TRANSFORM rows REPLACE "${pattern}" "${call}\n")
  string(JOIN "" rows ${rows})
  file(GENERATE OUTPUT ${PROJECT_BINARY_DIR}/generated/${name}_elements.inc CONTENT "${rows}")
endfunction()
weir_elements(iana "^(.*),([^,]*)$" "IANA_ELEMENT(\\1, \"\\2\")")
weir_elements(vendor "^(.*),([^,]*),([^,]*)$" "VENDOR_ELEMENT(\\1, \"\\2\", \\3)")

# The status page, as the characters of an array.
set(page ${PROJECT_SOURCE_DIR}/src/daemon/status.html)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${page})
file(READ ${page} page HEX)
string(REGEX REPLACE ".." "'\\\\x\\0'," page "${page}")
file(GENERATE OUTPUT ${PROJECT_BINARY_DIR}/generated/status_html.inc CONTENT "${page}\n")

include_directories(include ${PROJECT_BINARY_DIR}/generated)

# One library per folder; the arguments are what it may use (docs/architecture.md).
function(weir_layer name)
  file(GLOB sources CONFIGURE_DEPENDS src/${name}/*.c)
  add_library(weir_${name} STATIC ${sources})
  target_link_libraries(weir_${name} PUBLIC ${ARGN})
endfunction()

weir_layer(base m Threads::Threads)
weir_layer(wire weir_base ${LIB_pcap})
weir_layer(policy weir_wire OpenSSL::Crypto)
weir_layer(ingest weir_wire)
weir_layer(egress weir_wire OpenSSL::Crypto Threads::Threads)
weir_layer(transport weir_base ${LIB_ev} ${LIB_sctp} ${LIB_usrsctp} OpenSSL::SSL Threads::Threads)
weir_layer(config weir_policy ${LIB_yaml})
weir_layer(daemon weir_config weir_ingest weir_egress weir_transport ${LIB_cap} ${LIB_microhttpd})
target_compile_definitions(weir_daemon PUBLIC WEIR_VERSION="${PROJECT_VERSION}")

file(GLOB cli_sources CONFIGURE_DEPENDS src/cli/*.c)
add_executable(weir ${cli_sources})
target_link_libraries(weir PRIVATE weir_daemon)

if(WEIR_TESTS)
  add_subdirectory(tests/unit)
  add_subdirectory(tests/bench)
else()
  add_subdirectory(tests/bench EXCLUDE_FROM_ALL)
endif()

if(WEIR_TESTS OR WEIR_FUZZ)
  add_subdirectory(tests/fuzz)
endif()

add_subdirectory(packaging)
