find_library(LIB_cmocka cmocka)
if(NOT LIB_cmocka)
  message(FATAL_ERROR "libcmocka is missing; ./run test installs it")
endif()

add_library(test_rig STATIC rig.c)
target_link_libraries(test_rig PUBLIC weir_daemon ${LIB_cmocka})

file(GLOB tests CONFIGURE_DEPENDS test_*.c)
foreach(source ${tests})
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE test_rig)
endforeach()
