/* The size of an entry's optional fields for each value of its flags. See entry.pxd. */
#ifndef HOTSET_FIELDS_H
#define HOTSET_FIELDS_H

#include <stdint.h>

/* Each line doubles the table, for one flag and the size of its field. */
#define UP_TO_TIMED(n) n, n + 16
#define UP_TO_SPILLED(n) UP_TO_TIMED(n), UP_TO_TIMED(n + 20)
#define UP_TO_PACKED(n) UP_TO_SPILLED(n), UP_TO_SPILLED(n)
#define UP_TO_COMPRESSED(n) UP_TO_PACKED(n), UP_TO_PACKED(n)
#define UP_TO_FLAGGED(n) UP_TO_COMPRESSED(n), UP_TO_COMPRESSED(n + 4)
#define UP_TO_VERSIONED(n) UP_TO_FLAGGED(n), UP_TO_FLAGGED(n + 8)
#define UP_TO_DATED(n) UP_TO_VERSIONED(n), UP_TO_VERSIONED(n + 4)

static const uint8_t FIELD_SIZES[256] = {UP_TO_DATED(0), UP_TO_DATED(0)};

#endif
