// Runs CUDA kernels on the CPU, with one fiber per thread. Threads run in shuffled order and switch only at barriers,
// shuffles and votes, so a missing barrier gives wrong numbers and a divergent shuffle is a reported deadlock.
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <functional>
#include <random>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)
#define __shared__ static

using std::fmax;
static struct { unsigned x; } threadIdx, blockIdx, gridDim;

namespace emulator {

enum Wait { NONE, BARRIER, SHUFFLE, VOTE, DONE };
struct Fiber {
    ucontext_t context;
    Wait wait;
    unsigned mask;
    int source, form;  // lanes only meet at shuffles of the same form
    uint64_t offered, received;
    char stack[128 << 10];
};

static Fiber fibers[1024];
static ucontext_t scheduler;
static std::vector<int> ready;
static std::function<void()> body;
static const char* fault;
static int threads;

inline void release_barrier() {
    for (int t = 0; t < threads; t++)
        if (fibers[t].wait != BARRIER && fibers[t].wait != DONE) return;
    for (int t = 0; t < threads; t++)
        if (fibers[t].wait == BARRIER) fibers[t].wait = NONE, ready.push_back(t);
}

inline void release_lanes(int me) {
    const int base = me / 32 * 32;
    const Fiber& mine = fibers[me];
    const Wait wait = mine.wait;
    if (!(mine.mask >> me % 32 & 1)) fault = "a lane is missing from its own mask";
    uint64_t votes = 0;
    for (int lane = 0; lane < 32; lane++) {
        if (!(mine.mask >> lane & 1)) continue;
        const Fiber& other = fibers[base + lane];
        if (other.wait != wait || other.mask != mine.mask || other.form != mine.form) return;
        votes |= (other.offered & 1) << lane;
    }
    for (int lane = 0; lane < 32; lane++) {
        if (!(mine.mask >> lane & 1)) continue;
        Fiber& other = fibers[base + lane];
        if (wait == SHUFFLE && !(mine.mask >> other.source & 1)) fault = "a shuffle reads a lane outside its mask";
        other.received = wait == VOTE ? votes : fibers[base + other.source].offered;
        other.wait = NONE;
        ready.push_back(base + lane);
    }
}

inline uint64_t meet(Wait wait, unsigned mask, int source, uint64_t offered, int form = 0) {
    Fiber& me = fibers[threadIdx.x];
    me.wait = wait, me.mask = mask, me.source = source, me.offered = offered, me.form = form;
    wait == BARRIER || wait == DONE ? release_barrier() : release_lanes(threadIdx.x);
    swapcontext(&me.context, &scheduler);
    return me.received;
}

inline const char* run(int blocks, int block_threads) {
    static std::mt19937 random(1);
    fault = nullptr, threads = block_threads, gridDim.x = blocks;
    for (int block = blocks - 1; block >= 0 && !fault; block--) {
        blockIdx.x = block;
        ready.clear();
        for (int t = 0; t < threads; t++) {
            getcontext(&fibers[t].context);
            fibers[t].context.uc_stack.ss_sp = fibers[t].stack;
            fibers[t].context.uc_stack.ss_size = sizeof fibers[t].stack;
            makecontext(&fibers[t].context, [] { body(), meet(DONE, 0, 0, 0); }, 0);
            fibers[t].wait = NONE;
            ready.push_back(t);
        }
        while (!ready.empty() && !fault) {
            std::swap(ready[random() % ready.size()], ready.back());
            threadIdx.x = ready.back();
            ready.pop_back();
            swapcontext(&scheduler, &fibers[threadIdx.x].context);
        }
        for (int t = 0; t < threads && !fault; t++)
            if (fibers[t].wait != DONE) fault = "deadlock: threads wait at different barriers or shuffles";
    }
    return fault;
}

// A parameter's type as NumPy spells it, such as "f4", with "*" before an array's.
template <class T> std::string type_name() {
    if constexpr (std::is_pointer_v<T>) return "*" + type_name<std::remove_cv_t<std::remove_pointer_t<T>>>();
    else return (std::is_floating_point_v<T> ? "f" : std::is_signed_v<T> ? "i" : "u") + std::to_string(sizeof(T));
}

template <class... T, size_t... N> void call(void (*kernel)(T...), void** arguments, std::index_sequence<N...>) {
    kernel(*(T*)arguments[N]...);
}

// A real launch takes arguments of the wrong type without a word. This one names them.
template <class... T> const char* launch(void (*kernel)(T...), int blocks, int block_threads, void** arguments, const char* given) {
    static std::string message;
    const std::string expected = ((type_name<T>() + " ") + ...);
    if (expected != given) return (message = "the kernel takes " + expected + "and got " + given).c_str();
    body = [=] { call(kernel, arguments, std::index_sequence_for<T...>()); };
    return run(blocks, block_threads);
}

}  // namespace emulator

#define EXPORT(kernel)                                                                                    \
    extern "C" const char* launch_##kernel(int blocks, int threads, void** arguments, const char* given) { \
        return emulator::launch(kernel, blocks, threads, arguments, given);                               \
    }

inline void __syncthreads() { emulator::meet(emulator::BARRIER, 0, 0, 0); }
inline unsigned __ballot_sync(unsigned mask, int flag) { return emulator::meet(emulator::VOTE, mask, 0, flag != 0); }

template <class T> T __shfl_sync(unsigned mask, T value, int source, int width, int distance = 0) {
    uint64_t bits = 0;
    std::memcpy(&bits, &value, sizeof value);
    bits = emulator::meet(emulator::SHUFFLE, mask, threadIdx.x % 32 / width * width + source % width, bits, distance * 16 + sizeof value);
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

template <class T> T __shfl_xor_sync(unsigned mask, T value, int distance, int width) {
    return __shfl_sync(mask, value, threadIdx.x % width ^ distance, width, distance);
}

template <class T> T atomicAdd(T* address, T amount) { return std::exchange(*address, *address + amount); }
inline unsigned __umulhi(unsigned a, unsigned b) { return (uint64_t)a * b >> 32; }
inline int __ffs(int bits) { return __builtin_ffs(bits); }

inline float __int_as_float(int bits) {
    float value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}
