// Errors and predictions, with the true max.

KERNEL errors(CELL_PARAMETERS, const float* __restrict__ P, const float* __restrict__ Q, int loss, float offset, double* out) {
    const Lanes team;
    double sums[4] = {};
    for_each_cell(team, CELL_ARGUMENTS, [&](int i, int j, float y, float w) {
        const float z = true_max(team, P + (i64)i * ROW_WIDTH, Q + (i64)j * WIDTH) + offset;
        const float fitted = loss == LOGISTIC ? tanhf(0.5f * z) : z, residual = w > 0 ? fitted - y : 0.0f;
        sums[0] += w;
        sums[1] += w * residual * residual;
        sums[2] += w * residual * (loss == LOGISTIC ? 0.5f : 1.0f);
        sums[3] += loss == LOGISTIC ? 0.25f * w * (1 - fitted * fitted) : w;
    });
    add_sums(team, sums, out);
}

KERNEL predict(const float* __restrict__ P, const float* __restrict__ Q, const i64* __restrict__ rows,
               const i64* __restrict__ cols, i64 count, float* out) {
    const Lanes team;
    for (i64 e = team.index; e < count; e += team.count) {
        const float z = true_max(team, P + rows[e] * ROW_WIDTH, Q + cols[e] * WIDTH);
        if (team.lane == 0) out[e] = z;
    }
}
