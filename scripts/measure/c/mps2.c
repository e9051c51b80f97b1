/* Runs the self-test on QEMU's MPS2 board with a Cortex-M4, and then wild calls, and measures each.
 * Under -icount shift=0 an instruction takes 1 ns, so the 25 MHz timer ticks once in 40. */

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "shield.h"

#define TIMER ((volatile uint32_t *)0x40000000) /* Control, value, reload. */
#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88)

enum { INSTRUCTIONS_A_TICK = 40, STACK_WORDS = 4096, PAINT = 0x5AFE5AFE, WILD_CALLS = 300 };

void _start(void);
int __real_main(void);
int __real_shield_filter(shield_t *, const double *, const double *, double *);

static const char *stage = "recorded";

static void boot(void)
{
    COPROCESSOR_ACCESS |= 0xF << 20;
    __asm volatile("dsb; isb");
    TIMER[2] = UINT32_MAX;
    TIMER[0] = 1;
    _start();
}

static void fault(void)
{
    _Exit(3);
}

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))0x20010000, boot, fault, fault};

static unsigned long instructions_since(uint32_t began)
{
    return (began - TIMER[1] + 1) * INSTRUCTIONS_A_TICK;
}

int __wrap_shield_filter(shield_t *shield, const double *reading, const double *proposed,
                         double *applied)
{
    volatile uint32_t *top;
    int words = STACK_WORDS;
    __asm volatile("mov %0, sp" : "=r"(top));
    for (int word = 1; word <= STACK_WORDS; word++) {
        top[-word] = PAINT;
    }
    const uint32_t began = TIMER[1];
    const int status = __real_shield_filter(shield, reading, proposed, applied);
    const uint32_t ended = TIMER[1];
    while (top[-words] == PAINT) {
        words--;
    }
    printf("%s %lu %d\n", stage, (began - ended + 1) * INSTRUCTIONS_A_TICK, 4 * words);
    return status;
}

static double between(double low, double high)
{
    return low + (high - low) * rand() / RAND_MAX;
}

/* Readings that jump about, all over the domain, make searches fail. */
static void call_wildly(void)
{
    static shield_t shield;
    double reading[SHIELD_READINGS], proposed[SHIELD_INPUTS];
    static const double low[] = LOW_READINGS, high[] = HIGH_READINGS;
    stage = "wild";
    for (int call = 0; call < WILD_CALLS; call++) {
        const double share = between(0.0, 1.0);
        for (int row = 0; row < SHIELD_READINGS; row++) {
            const double centre = (low[row] + high[row]) / 2;
            reading[row] = centre + share * (between(low[row], high[row]) - centre);
        }
        for (int axis = 0; axis < SHIELD_INPUTS; axis++) {
            proposed[axis] = rand() % 2 ? 1e30 : -1e30;
        }
        __wrap_shield_filter(&shield, reading, proposed, proposed);
    }
}

int __wrap_main(void)
{
    unsigned long turns = 500000;
    const uint32_t began = TIMER[1];
    __asm volatile("1: subs %0, #1; bne 1b" : "+r"(turns) : : "cc");
    printf("million %lu\n", instructions_since(began));
    printf("struct %lu\n", (unsigned long)sizeof(shield_t));
    printf("bound %lld\n", SHIELD_FILTER_OPERATIONS * SHIELD_INSTRUCTIONS_EACH);
    const int failed = __real_main();
    call_wildly();
    return failed && SHIELD_LAG_BUDGET >= SHIELD_FILTER_LAGS;
}
