/* Drawdown around a pumped well in a confined aquifer, by implicit finite volumes on rings.
 *
 * Reads aquifer.in: the transmissivity (m2/d), the storativity and the pumping rate (m3/d), then
 * one line of distance (m) and time (d) for each reading. Writes drawdown.out, in metres.
 */
#include <math.h>
#include <stdio.h>

enum { RINGS = 240, STEPS = 1500 };
static const double WELL = 0.1, EDGE = 1e5, PI = 3.14159265358979323846;

static double drawdown(double transmissivity, double storativity, double rate, double distance, double time) {
    double s[RINGS] = {0}, upper[RINGS], spacing = log(EDGE / WELL) / (RINGS - 1), now = 0;
    double link = 2 * PI * transmissivity / spacing;
    for (int step = 1; step <= STEPS; step++) {
        double next = time * pow((double)step / STEPS, 2), dt = next - now;
        for (int i = 0; i < RINGS - 1; i++) { /* the last ring stays at zero */
            double store = storativity * 2 * PI * pow(WELL * exp(i * spacing), 2) * spacing / dt;
            double pivot = store + link + (i ? link * (1 - upper[i - 1]) : 0);
            upper[i] = link / pivot;
            s[i] = (store * s[i] + (i ? link * s[i - 1] : rate)) / pivot;
        }
        for (int i = RINGS - 2; i >= 0; i--) s[i] += upper[i] * s[i + 1];
        now = next;
    }
    double place = log(distance / WELL) / spacing;
    int ring = (int)place;
    return s[ring] + (place - ring) * (s[ring + 1] - s[ring]);
}

int main(void) {
    double transmissivity, storativity, rate, distance, time;
    FILE *in = fopen("aquifer.in", "r"), *out = fopen("drawdown.out", "w");
    if (!in || !out || fscanf(in, "%lf %lf %lf", &transmissivity, &storativity, &rate) != 3) {
        fprintf(stderr, "cannot read aquifer.in\n");
        return 1;
    }
    while (fscanf(in, "%lf %lf", &distance, &time) == 2) {
        if (distance < WELL || distance >= EDGE) {
            fprintf(stderr, "the distance %g is outside the aquifer\n", distance);
            return 1;
        }
        fprintf(out, "%.8e\n", drawdown(transmissivity, storativity, rate, distance, time));
    }
    return fclose(out) != 0;
}
