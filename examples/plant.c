/* Two Stuart-Landau oscillators that speak the wire, with states and stimuli as float32 bins.
 * The bins are little-endian, and this assumes that the machine is too.
 *
 *     plant [ENDPOINT [BLOCK [HORIZON]]]
 *
 * It sends BLOCK samples at a time, and asks for plans of HORIZON ticks. Its time stands still
 * while it waits. A live plant must not wait: it plays on from its last plan, and then zero. */
#include <complex.h>
#include <math.h>
#include <msgpack.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

enum { OSCILLATORS = 2, TICKS = 1000, MOST_ROWS = 1000 };
static const double DT = 0.01;

/* One tick's states or stimuli. A float complex is two floats: the channels x1 and x2. */
typedef float complex Row[OSCILLATORS];

static void *dealer;
static msgpack_sbuffer message;
static msgpack_packer packer;

static void fail(const char *why) {
    fprintf(stderr, "%s\n", why);
    exit(1);
}

/* Keys are str, never bin. Returns the packer, for the key's value. */
static msgpack_packer *text(const char *word) {
    msgpack_pack_str(&packer, strlen(word));
    msgpack_pack_str_body(&packer, word, strlen(word));
    return &packer;
}

static void begin(const char *type, size_t other_keys) {
    msgpack_sbuffer_clear(&message);
    msgpack_pack_map(&packer, 1 + other_keys);
    text("type"), text(type);
}

static const msgpack_object *find(const msgpack_object_map *map, const char *key) {
    for (const msgpack_object_kv *entry = map->ptr; entry < map->ptr + map->size; entry++) {
        msgpack_object_str name = entry->key.via.str;
        if (name.size == strlen(key) && !memcmp(name.ptr, key, name.size)) return &entry->val;
    }
    return NULL;
}

/* Any number, since a whole one may come as an integer. */
static double number(const msgpack_object_map *map, const char *key, double otherwise) {
    const msgpack_object *value = map ? find(map, key) : NULL;
    if (!value) return otherwise;
    return value->type == MSGPACK_OBJECT_POSITIVE_INTEGER ? value->via.u64 : value->via.f64;
}

/* Send the message, and return the reply. It lasts until the next call. */
static const msgpack_object_map *ask(void) {
    static char frame[1 << 16];
    static msgpack_unpacked reply;
    zmq_send(dealer, message.data, message.size, 0);
    int size = zmq_recv(dealer, frame, sizeof frame, 0);
    if (size < 0) fail("The daemon does not answer. Start `phasesync serve stuart-landau`.");
    if (size > (int)sizeof frame ||
        msgpack_unpack_next(&reply, frame, size, NULL) != MSGPACK_UNPACK_SUCCESS ||
        reply.data.type != MSGPACK_OBJECT_MAP)
        fail("The reply is not a msgpack map.");
    if (find(&reply.data.via.map, "code")) { /* an error, which says why */
        msgpack_object_print(stderr, reply.data);
        fail("");
    }
    return &reply.data.via.map;
}

typedef struct {
    int horizon;  /* the rows of plan that were granted */
    double limit; /* on the size of one oscillator's stimulus */
} Terms;

static Terms hello(int block, int horizon) {
    begin("hello", 8);
    msgpack_pack_int(text("version"), 1);
    text("plant"), text("c");
    msgpack_pack_true(text("simulated")); /* a rig leaves this out */
    msgpack_pack_int(text("oscillators"), OSCILLATORS);
    msgpack_pack_array(text("channels"), 2), text("x1"), text("x2");
    msgpack_pack_double(text("dt"), DT);
    msgpack_pack_int(text("block"), block);
    msgpack_pack_int(text("horizon"), horizon);
    const msgpack_object_map *welcome = ask();
    const msgpack_object *limits = find(welcome, "limits");
    if (limits && limits->via.map.size) {
        fputs("limits ", stderr), msgpack_object_print(stderr, *limits), fputs("\n", stderr);
    }
    return (Terms){number(welcome, "horizon", 0),
                   number(limits ? &limits->via.map : NULL, "limit", INFINITY)};
}

static void pack_rows(const char *key, Row *rows, int count) {
    msgpack_pack_bin(text(key), count * sizeof *rows);
    msgpack_pack_bin_body(&packer, rows, count * sizeof *rows);
}

/* Send `count` samples, the newest taken at `tick`, with what was held before each. */
static const msgpack_object_map *send_state(int tick, int count, Row *samples, Row *applied) {
    begin("state", 5);
    msgpack_pack_int(text("seq"), tick);
    msgpack_pack_double(text("t"), tick * DT);
    msgpack_pack_int(text("samples"), count);
    pack_rows("x", samples, count);
    pack_rows("applied", applied, count);
    return ask();
}

/* The stimulus for the tick that is `age` after the command's state. Zero once it has expired. */
static void stimulus(const msgpack_object_map *command, Terms terms, int age, Row u) {
    const int rows = terms.horizon ? terms.horizon : 1, row = terms.horizon ? age : 0;
    const msgpack_object *bin = find(command, terms.horizon ? "plan" : "u");
    if (!bin || bin->type != MSGPACK_OBJECT_BIN || bin->via.bin.size != rows * sizeof(Row))
        fail("This plant needs a daemon that drives both channels.");
    memset(u, 0, sizeof(Row));
    if (row < rows && (age + 0.5) * DT < number(command, "valid_for", 0))
        memcpy(u, bin->via.bin.ptr + row * sizeof(Row), sizeof(Row));
    for (int k = 0; k < OSCILLATORS; k++) /* the daemon keeps the limit, and so does the plant */
        if (cabs(u[k]) > terms.limit) u[k] *= terms.limit / cabs(u[k]);
}

int main(int argc, char **argv) {
    const int block = argc > 2 ? atoi(argv[2]) : 1, horizon = argc > 3 ? atoi(argv[3]) : 0;
    if (block < 1 || block > MOST_ROWS || horizon < 0 || horizon > MOST_ROWS)
        fail("BLOCK must be from 1 to 1000, and HORIZON from 0 to 1000.");
    const int timeout_ms = 10000, linger_ms = 500;
    void *context = zmq_ctx_new();
    dealer = zmq_socket(context, ZMQ_DEALER);
    zmq_setsockopt(dealer, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_setsockopt(dealer, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    if (zmq_connect(dealer, argc > 1 ? argv[1] : "tcp://127.0.0.1:5570"))
        fail("The endpoint must be like tcp://127.0.0.1:5570.");
    msgpack_packer_init(&packer, &message, msgpack_sbuffer_write);

    const Terms terms = hello(block, horizon);
    static Row samples[MOST_ROWS], applied[MOST_ROWS];
    Row x = {1, cexp(2.5 * I)};
    memcpy(samples[0], x, sizeof x);
    for (int tick = 0, count = 1; tick < TICKS;) {
        const msgpack_object_map *command = send_state(tick, count, samples, applied);
        for (count = 0; count < block && tick < TICKS; count++, tick++) {
            stimulus(command, terms, count, applied[count]);
            for (int k = 0; k < OSCILLATORS; k++) {
                double complex z = x[k] + DT * applied[count][k];
                x[k] = z * cexp(DT * (1 + 2 * M_PI * I - (1 + I) * z * conj(z)));
            }
            memcpy(samples[count], x, sizeof x);
        }
    }
    begin("bye", 0);
    zmq_send(dealer, message.data, message.size, 0);
    printf("gap %.4f rad\n", fabs(carg(x[1] / x[0])));

    msgpack_sbuffer_destroy(&message);
    zmq_close(dealer);
    return zmq_ctx_term(context);
}
