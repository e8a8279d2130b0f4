/* A library for LD_PRELOAD that lets User-mode Linux 6.1 run on a processor with AMX.
 *
 * User-mode Linux has a buffer of a fixed size for the vector registers of a process. A host with more
 * registers refuses to set only a part of them. This wrapper of ptrace pads the buffer, and the host uses as
 * much of it as it needs. */
#include <dlfcn.h>
#include <elf.h>
#include <stdarg.h>
#include <stdint.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/types.h>
#include <sys/uio.h>

static long (*next)(enum __ptrace_request request, ...);

/* Finds the real ptrace at load time. Later calls run on the stacks of the guest kernel, which are too small
 * for the dynamic linker. */
__attribute__((constructor)) static void find_next(void)
{
    *(void **)&next = dlsym(RTLD_NEXT, "ptrace");
}

long ptrace(enum __ptrace_request request, ...)
{
    static uint8_t padded[32 << 10];
    va_list arguments;
    va_start(arguments, request);
    pid_t pid = va_arg(arguments, pid_t);
    void *address = va_arg(arguments, void *), *data = va_arg(arguments, void *);
    va_end(arguments);
    const struct iovec *state = data;
    if (request != PTRACE_SETREGSET || (uintptr_t)address != NT_X86_XSTATE || state->iov_len > sizeof padded)
        return next(request, pid, address, data);
    memcpy(padded, state->iov_base, state->iov_len);
    return next(request, pid, address, &(struct iovec){padded, sizeof padded});
}
