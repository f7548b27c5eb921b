// Ranks listed entries against their rows' unlisted cells. A warp takes STRETCH columns of one row at a time.

constexpr unsigned char UNLISTED = 1, RIVAL = 2;  // a rival is unlisted, and in the part

KERNEL mark_rivals(const i64* __restrict__ indptr, const int* __restrict__ cols, const u32* __restrict__ row_keys,
                   const u32* __restrict__ col_keys, int first, int rows, int columns, u32 split_key, int low, int high,
                   unsigned char* marks, int* rivals) {
    const Team<32> warp;
    const i64 stretches = ((i64)columns + STRETCH - 1) / STRETCH;
    for (i64 unit = warp.index; unit < rows * stretches; unit += warp.count) {
        const int i = (int)(unit / stretches);
        const i64 start = unit % stretches * STRETCH;
        int count = 0;
        for (i64 j = start + warp.lane; j < columns && j < start + STRETCH; j += 32) {
            const bool unlisted = !is_listed(indptr, cols, first + i, (int)j);
            const bool rival = unlisted && in_part(split_key, low, high, row_keys[first + i], col_keys[j]);
            marks[(i64)i * columns + j] = unlisted * UNLISTED + rival * RIVAL;
            count += rival;
        }
        count = warp.sum(count);
        if (warp.lane == 0) atomicAdd(rivals + i, count);
    }
}

KERNEL count_ahead(const float* __restrict__ costs, const unsigned char* __restrict__ marks, const i64* __restrict__ indptr,
                   const int* __restrict__ cols, const i64* __restrict__ targets, i64 count, int first, int rows,
                   int columns, int* ahead) {
    const Team<32> warp;
    const i64 stretches = ((i64)columns + STRETCH - 1) / STRETCH;
    for (i64 unit = warp.index; unit < count * stretches; unit += warp.count) {
        const i64 t = unit / stretches, start = unit % stretches * STRETCH;
        const i64 row = (i64)(row_of(indptr, first, first + rows, targets[t]) - first) * columns;
        const float cost = costs[row + cols[targets[t]]];
        int within = 0, anywhere = 0;
        for (i64 j = start + warp.lane; j < columns && j < start + STRETCH; j += 32) {
            const int mark = costs[row + j] <= cost ? marks[row + j] : 0;
            within += (mark & RIVAL) != 0;
            anywhere += (mark & UNLISTED) != 0;
        }
        within = warp.sum(within);
        anywhere = warp.sum(anywhere);
        if (warp.lane == 0) {
            atomicAdd(ahead + 2 * t, within);
            atomicAdd(ahead + 2 * t + 1, anywhere);
        }
    }
}
