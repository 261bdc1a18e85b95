/* The temperature along a river: carried downstream, relaxed to the air's daily cycle, and stirred by the weather.
   Reads river.in, and writes the temperatures at the end of the step to river.out. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define CELLS 20       /* of 5 km each */
#define STEP 600       /* seconds */
#define SPEED 0.1      /* cells an hour */
#define RELAXATION 0.005 /* an hour */
#define WEATHER 0.04   /* degrees that the weather adds in an hour, as a standard deviation */
#define PI 3.14159265358979323846

static double normal(void) {
    double radius = sqrt(-2 * log((rand() + 1.0) / (RAND_MAX + 1.0)));
    return radius * cos(2 * PI * rand() / RAND_MAX);
}

int main(void) {
    double water[CELLS];
    int hour, minute, seconds, seed;
    FILE *file = fopen("river.in", "r");
    if (!file || fscanf(file, " start %d:%d seconds %d seed %d temperature", &hour, &minute, &seconds, &seed) != 4) {
        fputs("river.in needs a start, seconds and a seed\n", stderr);
        return 1;
    }
    for (int i = 0; i < CELLS; i++)
        if (fscanf(file, "%lf", &water[i]) != 1) {
            fputs("river.in has too few temperatures\n", stderr);
            return 1;
        }
    fclose(file);

    srand(seed);
    for (int done = 0; done < seconds; done += STEP) {
        double hours = fmin(STEP, seconds - done) / 3600;
        double air = 14 + 6 * cos(2 * PI * (hour + minute / 60.0 + done / 3600.0 - 15) / 24);
        double everywhere = normal(), tilt = normal();
        for (int i = CELLS - 1; i >= 0; i--) {
            double upstream = water[i > 0 ? i - 1 : 0];
            water[i] += hours * (SPEED * (upstream - water[i]) + RELAXATION * (air - water[i]));
            water[i] += WEATHER * sqrt(hours) * (everywhere + tilt * cos(PI * i / (CELLS - 1)));
        }
    }

    if (!(file = fopen("river.out", "w")))
        return 1;
    for (int i = 0; i < CELLS; i++)
        fprintf(file, "%.17g\n", water[i]);
    return fclose(file) != 0;
}
