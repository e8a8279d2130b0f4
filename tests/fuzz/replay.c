/* Replaces libFuzzer in the ordinary tests. Usage: weir-fuzz CHANGES FILE...
 * It runs the target on each file, and then on CHANGES changed copies of the file. The changes are random,
 * but they are the same in every run. */
#include "fuzz.h"

#include <stdio.h>
#include <stdlib.h>

static uint64_t draw(uint64_t *seed)
{
    ++*seed;
    return hash_bytes(seed, sizeof *seed, 0);
}

/* Round 0 runs the input unchanged. Other rounds overwrite up to four bytes, and every eighth round also
 * cuts the input short. */
static void run_changed(struct bytes input, uint64_t round)
{
    static const uint8_t edges[] = {0, 1, 2, 3, 4, 0x7f, 0x80, 0xff};
    uint64_t seed = round << 32;
    input.len -= round % 8 == 7 && input.len ? draw(&seed) % input.len : 0;
    uint8_t *copy = exact_copy(input);
    for (uint64_t left = round && input.len ? 1 + draw(&seed) % 4 : 0; left; left--) {
        uint64_t value = draw(&seed);
        copy[draw(&seed) % input.len] = value & 256 ? (uint8_t)value : edges[value % COUNT_OF(edges)];
    }
    LLVMFuzzerTestOneInput(copy, input.len);
    free(copy);
}

int main(int argc, char **argv)
{
    uint64_t changes;
    EXPECT(argc > 2 && text_to_u64(argv[1], &changes));
    for (int i = 2; i < argc; i++) {
        struct buffer file = {0};
        EXPECT(file_read(argv[i], 1 << 24, &file, &(struct problem){0}));
        printf("%s\n", argv[i]);
        fflush(stdout);
        for (uint64_t round = 0; round <= changes; round++)
            run_changed(buffer_bytes(&file), round);
        buffer_free(&file);
    }
    return 0;
}
