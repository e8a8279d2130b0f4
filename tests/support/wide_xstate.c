/* Preloaded into User-mode Linux. In 6.1 its buffer for a process's vector registers has a fixed size, and
 * a host with more of them (AMX) refuses to set only a part. This pads the buffer; the host cuts it to size.
 */
#include <dlfcn.h>
#include <elf.h>
#include <stdarg.h>
#include <stdint.h>
#include <string.h>
#include <sys/ptrace.h>
#include <sys/types.h>
#include <sys/uio.h>

static long (*next)(enum __ptrace_request request, ...);

/* Later calls come on the guest kernel's stacks, which are too small for the dynamic linker. */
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
