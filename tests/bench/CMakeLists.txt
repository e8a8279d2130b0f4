add_executable(weir-load main.c relay.c sink.c source.c)
target_link_libraries(weir-load PRIVATE weir_base OpenSSL::SSL)
