/* Two Stuart-Landau oscillators that speak the wire, with states and stimuli as float32 bins.
 * The bins are little-endian, and this assumes that the machine is too. */
#include <complex.h>
#include <math.h>
#include <msgpack.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

enum { OSCILLATORS = 2, TICKS = 1000 };
static const double DT = 0.01;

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

/* Send the message, and return the reply's value for `key`. It lasts until the next call. */
static const msgpack_object *ask(const char *key) {
    static char frame[1 << 16];
    static msgpack_unpacked reply;
    zmq_send(dealer, message.data, message.size, 0);
    int size = zmq_recv(dealer, frame, sizeof frame, 0);
    if (size < 0) fail("The daemon does not answer. Start `phasesync serve stuart-landau`.");
    if (size > (int)sizeof frame ||
        msgpack_unpack_next(&reply, frame, size, NULL) != MSGPACK_UNPACK_SUCCESS ||
        reply.data.type != MSGPACK_OBJECT_MAP)
        fail("The reply is not a msgpack map.");
    const msgpack_object *value = find(&reply.data.via.map, key);
    if (!value) { /* an error, which says why */
        msgpack_object_print(stderr, reply.data);
        fail("");
    }
    return value;
}

static void hello(void) {
    begin("hello", 5);
    msgpack_pack_int(text("version"), 1);
    text("plant"), text("c");
    msgpack_pack_int(text("oscillators"), OSCILLATORS);
    msgpack_pack_array(text("channels"), 2), text("x1"), text("x2");
    msgpack_pack_double(text("dt"), DT);
    ask("inputs");
}

/* A float complex is two floats, so an array of them is the rows (x1, x2) in order. */
static void exchange(int seq, const float complex *x, float complex *u) {
    const size_t bytes = OSCILLATORS * sizeof *x;
    begin("state", 3);
    msgpack_pack_int(text("seq"), seq);
    msgpack_pack_double(text("t"), seq * DT);
    msgpack_pack_bin(text("x"), bytes), msgpack_pack_bin_body(&packer, x, bytes);
    const msgpack_object *stimulus = ask("u");
    if (stimulus->type != MSGPACK_OBJECT_BIN || stimulus->via.bin.size != bytes)
        fail("This plant needs a daemon that drives both channels.");
    memcpy(u, stimulus->via.bin.ptr, bytes);
}

int main(int argc, char **argv) {
    const int timeout_ms = 10000, linger_ms = 500;
    void *context = zmq_ctx_new();
    dealer = zmq_socket(context, ZMQ_DEALER);
    zmq_setsockopt(dealer, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_setsockopt(dealer, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    if (zmq_connect(dealer, argc > 1 ? argv[1] : "tcp://127.0.0.1:5570"))
        fail("The endpoint must be like tcp://127.0.0.1:5570.");
    msgpack_packer_init(&packer, &message, msgpack_sbuffer_write);

    hello();
    float complex x[OSCILLATORS] = {1, cexp(2.5 * I)}, u[OSCILLATORS];
    for (int seq = 0; seq < TICKS; seq++) {
        exchange(seq, x, u);
        for (int k = 0; k < OSCILLATORS; k++) {
            double complex z = x[k] + DT * u[k];
            x[k] = z * cexp(DT * (1 + 2 * M_PI * I - (1 + I) * z * conj(z)));
        }
    }
    begin("bye", 0);
    zmq_send(dealer, message.data, message.size, 0);
    printf("gap %.4f rad\n", fabs(carg(x[1] / x[0])));

    msgpack_sbuffer_destroy(&message);
    zmq_close(dealer);
    return zmq_ctx_term(context);
}
