// Rotary attention over prefix trees on a CPU, forwards and backwards. Token j is seen by tokens j to
// ends[j] - 1. Keys that a block of queries cannot see are skipped, and no score leaves the cache.
// Built with -DHEAD=(the width of a head, a multiple of 16) -DROTARY=(how much of it is rotated)
// -DBFLOAT16=(1, or 0 for tensors of float32).
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <vector>

// A vector is one of the processor's registers, and a tile of KEYS x QUERIES is summed in half of them.
#if defined(__AVX512F__)
constexpr int LANES = 16, KEYS = 8;
#elif defined(__AVX2__)
constexpr int LANES = 8, KEYS = 4;
#else
constexpr int LANES = 4, KEYS = 4;
#endif
constexpr int QUERIES = 32, HALF = ROTARY / 2;

using bf16 = uint16_t;
using Stored = std::conditional_t<BFLOAT16, bf16, float>;
typedef float Vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
constexpr float HIDDEN = -1e30f;
const float SCALE = 1 / std::sqrt(float(HEAD));

static inline Vec& vec(float* at) { return *reinterpret_cast<Vec*>(at); }

// e^x for x <= 0, to 1 part in 10,000 for bfloat16 and a million for float32. Below e^-60 it is 0: no denormals.
static inline Vec exponential(Vec x) {
    Vec power = (x > -60 ? x : -60) * 1.44269504f;
    Ints whole = __builtin_convertvector(power - 0.5f, Ints);
    Vec f = power - __builtin_convertvector(whole, Vec);
    Vec tail = BFLOAT16 ? Vec{} + 0.00961813f : 0.00961813f + f * (0.00133336f + f * 0.00015404f);
    Vec rest = 1 + f * (0.69314718f + f * (0.24022651f + f * (0.05550411f + f * tail)));
    return x > -60 ? (Vec)((Ints)rest + (whole << 23)) : 0;
}

// c[KEYS x WIDTH] (+)= a[KEYS x DEPTH] b[DEPTH x WIDTH], where a's strides are ROW and COLUMN.
template <int WIDTH, int DEPTH, int ROW, int COLUMN, bool ADD>
static inline void multiply(float* __restrict c, const float* a, float* b) {
    constexpr int N = WIDTH % (2 * LANES) ? 1 : 2;
    for (int at = 0; at < WIDTH; at += N * LANES) {
        Vec sums[KEYS * N];
#pragma GCC unroll 16
        for (int i = 0; i < KEYS * N; i++) sums[i] = ADD ? vec(c + i / N * WIDTH + at + i % N * LANES) : Vec{};
#pragma GCC unroll 2
        for (int k = 0; k < DEPTH; k++)
#pragma GCC unroll 16
            for (int i = 0; i < KEYS * N; i++)
                sums[i] += a[i / N * ROW + k * COLUMN] * vec(b + k * WIDTH + at + i % N * LANES);
#pragma GCC unroll 16
        for (int i = 0; i < KEYS * N; i++) vec(c + i / N * WIDTH + at + i % N * LANES) = sums[i];
    }
}

static inline void load(float* __restrict to, const bf16* from) {
    for (int d = 0; d < HEAD; d++) to[d] = __builtin_bit_cast(float, uint32_t(from[d]) << 16);
}

static inline void store(bf16* __restrict to, const float* from) {
    for (int d = 0; d < HEAD; d++) to[d] = (__builtin_bit_cast(uint32_t, from[d]) + 0x8000) >> 16;
}

static inline void load(float* __restrict to, const float* from) { std::copy_n(from, HEAD, to); }

static inline void store(float* __restrict to, const float* from) { std::copy_n(from, HEAD, to); }

// Rotate by the token's angles (direction -1 turns back), and scale.
static inline void rotate(float* __restrict x, const float* cos, const float* sin, float direction, float scale) {
    for (int d = 0; d < HALF; d++) {
        float a = x[d], b = x[d + HALF], s = direction * sin[d];
        x[d] = a * cos[d] - b * s, x[d + HALF] = b * cos[d] + a * s;
    }
    for (int d = 0; d < HEAD; d++) x[d] *= scale;
}

template <int ROWS, int COLUMNS>
static inline void transpose(float* __restrict to, const float* from) {
    for (int i = 0; i < ROWS; i++)
        for (int j = 0; j < COLUMNS; j++) to[j * ROWS + i] = from[i * COLUMNS + j];
}

// One head of one row, in float32, padded to whole blocks of queries.
struct Head {
    int tokens, padded;
    std::vector<float> memory;
    std::vector<int> ends, seen;  // `seen` holds the first key of each tile that the block needs
    float *q, *k, *v, *out, *dq, *dk, *dv, *weights;

    explicit Head(int tokens)
        : tokens(tokens), padded((tokens + QUERIES - 1) / QUERIES * QUERIES),
          memory(size_t(padded) * (7 * HEAD + QUERIES) + LANES), ends(padded) {
        float* at = memory.data() + (-reinterpret_cast<uintptr_t>(memory.data()) % sizeof(Vec)) / sizeof(float);
        for (float** part : {&q, &k, &v, &out, &dq, &dk, &dv, &weights}) *part = at, at += padded * HEAD;
    }

    void read(const Stored* qkv, int width, const float* cos, const float* sin, const int64_t* row_ends) {
        for (int t = 0; t < padded; t++) ends[t] = t < tokens ? row_ends[t] : t + 1;
        for (int t = 0; t < tokens; t++, qkv += 3 * width, cos += ROTARY, sin += ROTARY) {
            load(q + t * HEAD, qkv), load(k + t * HEAD, qkv + width), load(v + t * HEAD, qkv + 2 * width);
            rotate(q + t * HEAD, cos, sin, 1, SCALE), rotate(k + t * HEAD, cos, sin, 1, 1);
        }
    }

    // Fill weights[key][query] with the softmax of the block of queries that starts at `first`.
    void attend(int first) {
        alignas(64) float queries[HEAD * QUERIES];
        transpose<QUERIES, HEAD>(queries, q + first * HEAD);
        seen.clear();
        for (int j = 0; j < first + QUERIES; j += KEYS)
            if (*std::max_element(&ends[j], &ends[j] + KEYS) > first) seen.push_back(j);
        for (int j : seen) multiply<QUERIES, HEAD, HEAD, 1, false>(weights + j * QUERIES, k + j * HEAD, queries);
        for (int lane = 0; lane < QUERIES; lane += LANES) {
            Ints query = {};
            for (int i = 0; i < LANES; i++) query[i] = first + lane + i;
            Vec top = Vec{} + HIDDEN, sum = {};
            auto each = [&](auto change) {
                for (int tile : seen)
                    for (int j = tile; j < tile + KEYS; j++) change(vec(weights + j * QUERIES + lane), j);
            };
            each([&](Vec& w, int j) {
                w = query >= j ? w : HIDDEN, w = query < ends[j] ? w : HIDDEN;
                top = w > top ? w : top;
            });
            each([&](Vec& w, int) { sum += w = exponential(w - top); });
            Vec share = 1 / sum;
            each([&](Vec& w, int) { w *= share; });
        }
    }

    // to[query] += sum over the tile's keys of tile[key][query] from[key]
    static void mix(float* to, const float* tile, float* from) {
        for (int i = 0; i < QUERIES; i += KEYS) multiply<HEAD, KEYS, 1, QUERIES, true>(to + i * HEAD, tile + i, from);
    }

    void forward() {
        std::fill_n(out, padded * HEAD, 0);
        for (int first = 0; first < padded; first += QUERIES) {
            attend(first);
            for (int j : seen) mix(out + first * HEAD, weights + j * QUERIES, v + j * HEAD);
        }
    }

    // `out` holds the output's gradient, and `deltas` its product with the output, for each token.
    void backward(float* deltas) {
        std::fill_n(dq, 3 * padded * HEAD, 0);
        alignas(64) float gradients[HEAD * QUERIES], scores[KEYS * QUERIES];
        for (int first = 0; first < padded; first += QUERIES) {
            attend(first);
            transpose<QUERIES, HEAD>(gradients, out + first * HEAD);
            for (int j : seen) {
                float* tile = weights + j * QUERIES;
                multiply<HEAD, QUERIES, QUERIES, 1, true>(dv + j * HEAD, tile, out + first * HEAD);
                multiply<QUERIES, HEAD, HEAD, 1, false>(scores, v + j * HEAD, gradients);
                for (int i = 0; i < KEYS * QUERIES; i += LANES)
                    vec(scores + i) = vec(tile + i) * (vec(scores + i) - vec(deltas + first + i % QUERIES));
                multiply<HEAD, QUERIES, QUERIES, 1, true>(dk + j * HEAD, scores, q + first * HEAD);
                mix(dq + first * HEAD, scores, k + j * HEAD);
            }
        }
    }
};

// qkv and dqkv are rows x tokens x 3 x heads x HEAD; out and dout are rows x tokens x heads x HEAD;
// cos and sin are rows x tokens x ROTARY. Without `dout`, write `out`; with it, write `dqkv`.
extern "C" void attention(int rows, int tokens, int heads, int threads, const Stored* qkv, const float* cos,
                          const float* sin, const int64_t* ends, Stored* out, const Stored* dout, Stored* dqkv) {
    const int width = heads * HEAD;
#pragma omp parallel num_threads(threads)
    {
        Head head(tokens);
        std::vector<float> deltas(head.padded);
#pragma omp for
        for (int job = 0; job < rows * heads; job++) {
            const int64_t row = int64_t(job / heads) * tokens, column = job % heads * HEAD;
            head.read(qkv + row * 3 * width + column, width, cos + row * ROTARY, sin + row * ROTARY, ends + row);
            if (!dout) {
                head.forward();
                for (int t = 0; t < tokens; t++) store(out + (row + t) * width + column, head.out + t * HEAD);
                continue;
            }
            for (int t = 0; t < tokens; t++) {
                float output[HEAD], delta = 0, *gradient = head.out + t * HEAD;
                load(output, out + (row + t) * width + column), load(gradient, dout + (row + t) * width + column);
#pragma omp simd reduction(+ : delta)
                for (int d = 0; d < HEAD; d++) delta += output[d] * gradient[d];
                deltas[t] = delta;
            }
            head.backward(deltas.data());
            for (int t = 0; t < tokens; t++) {
                const float *c = cos + (row + t) * ROTARY, *s = sin + (row + t) * ROTARY;
                Stored* to = dqkv + (row + t) * 3 * width + column;
                rotate(head.dq + t * HEAD, c, s, -1, SCALE), rotate(head.dk + t * HEAD, c, s, -1, 1);
                store(to, head.dq + t * HEAD), store(to + width, head.dk + t * HEAD);
                store(to + 2 * width, head.dv + t * HEAD);
            }
        }
    }
}
