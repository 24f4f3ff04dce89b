/* The erasure codes of mendfs, for C99 and C++. library.md in mendfs's documentation has an
 * example.
 *
 * A stripe has `shards` shards of `rows` cells each. Cell number shard * rows + row is an index
 * into the array of pointers that the caller passes. A set of shards has bit i for shard i.
 *
 * Codes and plans never change, so any number of threads may use one at once, until it is freed.
 * No function throws. One that fails changes no cell, unless it runs out of memory. */
#ifndef MENDFS_CODEC_H
#define MENDFS_CODEC_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef enum mendfs_status {
  MENDFS_OK = 0,
  MENDFS_BAD_ARGUMENT = 1,
  MENDFS_BAD_SPEC = 2,
  MENDFS_BAD_STORED_FORM = 3,
  MENDFS_TOO_MANY_LOST = 4, /* The other shards do not determine what is wanted. */
  MENDFS_NO_MEMORY = 5,
  MENDFS_INTERNAL_ERROR = 6
} mendfs_status;

/* Why this thread's last failed call failed, or "". Its next failure overwrites the text. */
const char* mendfs_last_error(void);

typedef struct mendfs_code mendfs_code;
typedef struct mendfs_plan mendfs_plan;

/* These two set *code, to NULL if they fail.
 *
 * A SPEC is such as "4+2" or "st:k=10,m=4,alpha=16". The search for its coefficients can take
 * seconds, and another release may find others. So keep the stored form with the data, under a
 * checksum: loading refuses a malformed one, but cannot tell a changed coefficient. */
mendfs_status mendfs_code_from_spec(const char* spec, mendfs_code** code);
mendfs_status mendfs_code_from_stored(const void* bytes, size_t size, mendfs_code** code);
/* Takes NULL too. The code's plans stay valid. */
void mendfs_code_free(mendfs_code* code);

/* The bytes last as long as the code, and are the same on every processor. */
mendfs_status mendfs_code_stored(const mendfs_code* code, const void** bytes, size_t* size);

/* Ascending cell numbers, which last as long as the code or plan that gave them. */
typedef struct mendfs_cells {
  const uint32_t* numbers;
  size_t count;
} mendfs_cells;

typedef struct mendfs_shape {
  const char* spec;   /* In full. It lasts as long as the code. */
  uint32_t shards;    /* At most 64. */
  uint32_t tolerates; /* Any so many shards may be lost. */
  uint32_t rows;
  mendfs_cells data; /* The cells that hold the caller's bytes as they are. The rest is parity. */
} mendfs_shape;

mendfs_status mendfs_code_shape(const mendfs_code* code, mendfs_shape* shape);

/* Reads the data cells and writes all others. The arguments are those of mendfs_plan_run. */
mendfs_status mendfs_encode(const mendfs_code* code, uint8_t* const* cells, size_t cell_count,
                            size_t length);

/* These two set *plan, to NULL if they fail. It is the one with the fewest reads that the library
 * knows, and reads neither an unavailable shard nor one that it writes to.
 *
 * The first plans all cells of the lost shards, and the second only the given ones, in any order.
 * A code remembers its recent plans, so asking again is cheap. */
mendfs_status mendfs_plan_shards(const mendfs_code* code, uint64_t lost, uint64_t unavailable,
                                 mendfs_plan** plan);
mendfs_status mendfs_plan_cells(const mendfs_code* code, const uint32_t* wanted, size_t count,
                                uint64_t unavailable, mendfs_plan** plan);
/* Takes NULL too. */
void mendfs_plan_free(mendfs_plan* plan);

mendfs_status mendfs_plan_reads(const mendfs_plan* plan, mendfs_cells* reads);
mendfs_status mendfs_plan_writes(const mendfs_plan* plan, mendfs_cells* writes);

/* `cells` has cell_count = shards * rows pointers. Those that the plan reads or writes point to
 * `length` bytes, the same byte range of each cell. Any length and any alignment will do, but a
 * written cell may overlap no other. The other pointers are not used, and may be NULL. */
mendfs_status mendfs_plan_run(const mendfs_plan* plan, uint8_t* const* cells, size_t cell_count,
                              size_t length);

#ifdef __cplusplus
}
#endif

#endif
