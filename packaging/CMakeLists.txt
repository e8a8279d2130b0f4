# What `cmake --install` puts where; docs/how-to/install.md has the table.
include(GNUInstallDirs)

install(TARGETS weir)
install(FILES completion.bash DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions RENAME weir)
install(FILES prometheus/alerts.yaml prometheus/exporter-alerts.yaml grafana/dashboard.json
        DESTINATION ${CMAKE_INSTALL_DATADIR}/weir)

file(GLOB_RECURSE docs CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/docs/*.md)
file(GLOB policies CONFIGURE_DEPENDS
  ${PROJECT_SOURCE_DIR}/policies/*.yaml ${PROJECT_SOURCE_DIR}/policies/*.txt ${PROJECT_SOURCE_DIR}/policies/*.md)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ DESTINATION ${CMAKE_INSTALL_DOCDIR})

# Runbooks name the pages by the paths of release 0.1.0, which had no sub-folders. Links keep those paths valid.
function(weir_page_link name page)
  file(CREATE_LINK ${page} ${CMAKE_CURRENT_BINARY_DIR}/${name} SYMBOLIC)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${name} DESTINATION ${CMAKE_INSTALL_DOCDIR})
endfunction()
foreach(page how-to/deployment how-to/install internals/architecture internals/testing reference/commands
    reference/configuration reference/conformance reference/delivery reference/kafka reference/performance
    reference/policy reference/records reference/security reference/state reference/steps reference/transports)
  get_filename_component(name ${page} NAME)
  weir_page_link(${name}.md ${page}.md)
endforeach()
weir_page_link(operations.md how-to/troubleshoot.md)

install(FILES ../examples/flows.pcap DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples)
install(FILES ${policies} DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples/policies)
install(PROGRAMS ../certs-example/certs DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples/certs-example)
install(FILES ../certs-example/README.md DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples/certs-example)

# systemd looks in lib/, whatever the system calls its folder of libraries.
install(FILES systemd/sysusers.conf DESTINATION lib/sysusers.d RENAME weir.conf)
install(FILES systemd/tmpfiles.conf DESTINATION lib/tmpfiles.d RENAME weir.conf)
set(WEIR_UNIT_DIR lib/systemd/system CACHE STRING "Where weir.service goes, under the prefix unless absolute")
configure_file(install-service.cmake.in install-service.cmake @ONLY)
install(SCRIPT ${CMAKE_CURRENT_BINARY_DIR}/install-service.cmake)

# The distribution's own Python comes first, as it is the one that sees python3-markdown-it.
find_program(WEIR_PYTHON python3 HINTS /usr/bin)
execute_process(COMMAND ${WEIR_PYTHON} -c "import markdown_it.tree" RESULT_VARIABLE no_markdown ERROR_QUIET)
if(no_markdown)
  message(STATUS "python3-markdown-it is missing, so the manual pages are left out")
  install(CODE "message(WARNING \"No manual pages: install python3-markdown-it, then configure and build again\")")
  return()
endif()
foreach(manual weir.8 weir.yaml.5)
  add_custom_command(OUTPUT ${manual}
    COMMAND ${WEIR_PYTHON} ${CMAKE_CURRENT_SOURCE_DIR}/manual.py ${PROJECT_VERSION} ${manual}
    DEPENDS manual.py ${docs} ../README.md VERBATIM)
  string(REGEX MATCH "[0-9]$" section ${manual})
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${manual} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endforeach()
add_custom_target(manuals ALL DEPENDS weir.8 weir.yaml.5)
